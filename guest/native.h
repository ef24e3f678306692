/* Everything that the collection calls or lays out through cffi. */

/* The C library. */
long syscall(long number, ...);
int prctl(int option, ...);
int ioctl(int fd, unsigned long request, ...);
int fallocate64(int fd, int mode, int64_t offset, int64_t length);
int renameat2(int old_folder, const char *old, int new_folder, const char *new, unsigned int flags);
int memfd_create(const char *name, unsigned int flags);
ssize_t copy_file_range(int source, int64_t *source_offset, int target, int64_t *target_offset, size_t length,
                        unsigned int flags);
int sync_file_range(int fd, int64_t offset, int64_t length, unsigned int flags);
void *mmap(void *address, size_t length, int protection, int flags, int fd, long offset);
int fstatfs(int fd, long *status);
int mallopt(int parameter, int value);
int madvise(void *address, size_t length, int advice);
struct iovec { uintptr_t base; size_t length; };
ssize_t pwritev(int fd, const struct iovec *vectors, int count, long offset);
typedef void (*entry_point)(void);

/* libseccomp. */
struct scmp_arg_cmp { unsigned int arg; int op; uint64_t datum_a, datum_b; };
void *seccomp_init(uint32_t default_action);
int seccomp_syscall_resolve_name(const char *name);
int seccomp_rule_add_array(void *filter, uint32_t action, int syscall, unsigned int count,
                           const struct scmp_arg_cmp *comparisons);
int seccomp_load(void *filter);

/* libzstd. */
size_t ZSTD_findFrameCompressedSize(const void *source, size_t length);
void *ZSTD_createDCtx(void);
size_t ZSTD_freeDCtx(void *context);
size_t ZSTD_decompressDCtx(void *context, void *target, size_t capacity, const void *source, size_t length);
void *ZSTD_createCCtx(void);
size_t ZSTD_freeCCtx(void *context);
size_t ZSTD_compressCCtx(void *context, void *target, size_t capacity, const void *source, size_t length, int level);
struct zstd_buffer { void *data; size_t length, position; };
size_t ZSTD_decompressStream(void *context, struct zstd_buffer *target, struct zstd_buffer *source);
unsigned ZSTD_isError(size_t code);
const char *ZSTD_getErrorName(size_t code);

/* libdeflate. */
void *libdeflate_alloc_decompressor(void);
int libdeflate_deflate_decompress(void *decompressor, const void *source, size_t length, void *target, size_t capacity,
                                  size_t *produced);
int libdeflate_zlib_decompress(void *decompressor, const void *source, size_t length, void *target, size_t capacity,
                               size_t *produced);
void libdeflate_free_decompressor(void *decompressor);
void *libdeflate_alloc_compressor(int level);
size_t libdeflate_zlib_compress(void *compressor, const void *source, size_t length, void *target, size_t capacity);
void libdeflate_free_compressor(void *compressor);

/* ISA-L. Its own state follows the public fields, and is about a third of this. */
struct isal_zstream {
    void *next_in; uint32_t avail_in, total_in;
    void *next_out; uint32_t avail_out, total_out;
    void *hufftables; uint32_t level, level_buf_size; void *level_buf;
    uint16_t end_of_stream, flush, gzip_flag, hist_bits;
    uint8_t internal_state[262144];
};
void isal_deflate_stateless_init(struct isal_zstream *stream);
int isal_deflate_stateless(struct isal_zstream *stream);

/* KVM on x86-64. */
struct kvm_userspace_memory_region { uint32_t slot, flags; uint64_t guest_phys_addr, memory_size, userspace_addr; };
struct kvm_regs {
    uint64_t rax, rbx, rcx, rdx, rsi, rdi, rsp, rbp, r8, r9, r10, r11, r12, r13, r14, r15, rip, rflags;
};
struct kvm_segment {
    uint64_t base; uint32_t limit; uint16_t selector;
    uint8_t type, present, dpl, db, s, l, g, avl, unusable, padding;
};
struct kvm_dtable { uint64_t base; uint16_t limit, padding[3]; };
struct kvm_sregs {
    struct kvm_segment cs, ds, es, fs, gs, ss, tr, ldt;
    struct kvm_dtable gdt, idt;
    uint64_t cr0, cr2, cr3, cr4, cr8, efer, apic_base, interrupt_bitmap[4];
};
struct kvm_cpuid_entry2 { uint32_t function, index, flags, eax, ebx, ecx, edx, padding[3]; };
struct kvm_cpuid2 { uint32_t nent, padding; struct kvm_cpuid_entry2 entries[256]; };
struct kvm_msr_entry { uint32_t index, reserved; uint64_t data; };
struct kvm_msrs { uint32_t nmsrs, padding; struct kvm_msr_entry entries[2]; };
struct kvm_xcr { uint32_t xcr, reserved; uint64_t value; };
struct kvm_xcrs { uint32_t nr_xcrs, flags; struct kvm_xcr xcrs[16]; uint64_t padding[16]; };
/* The start of struct kvm_run, as it is after an MMIO exit. */
struct kvm_run {
    uint8_t input[8]; uint32_t exit_reason, state; uint64_t cr8, apic_base, mmio_address; uint8_t rest_of_exit[248];
    uint64_t kvm_valid_regs, kvm_dirty_regs;
    struct kvm_regs regs;
};
