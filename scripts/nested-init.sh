#!/busybox sh
# The first process of the machine that nested.sh boots. If a step fails, the kernel panics and qemu exits.
set -e
/busybox mkdir -p /bin /dev /proc /host /changes /new
/busybox mount -t proc proc /proc
/busybox --install -s /bin
mount -t devtmpfs dev /dev
while read -r module; do
  insmod "/modules/$module"
done </modules/order

mount -t 9p -o ro,trans=virtio,msize=512000,cache=loose host /host
mount -t tmpfs changes /changes
mkdir -m 755 /changes/upper /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work root /new

mkdir -p /new/scratch /new/nested/job
cp /busybox /new/nested/
mount -t 9p -o trans=virtio job /new/nested/job
mount -t ext4 /dev/vda /new/scratch
chmod 1777 /new/scratch
mount -t proc proc /new/proc
mount -t sysfs sys /new/sys
mount -t devtmpfs dev /new/dev
mkdir /dev/pts /dev/shm
mount -t devpts pts /new/dev/pts
mount -t tmpfs shm /new/dev/shm
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
ip link set lo up
stty -F /dev/ttyS1 -opost

# Not chroot, in which the kernel refuses user namespaces. Closing the port waits until all output has left.
exec switch_root /new /bin/bash -c '
  bash /nested/job/command </dev/null >/dev/ttyS1 2>&1
  echo $? >/nested/job/status
  /nested/busybox poweroff -f'
