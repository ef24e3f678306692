# All the code that the KVM guest has besides the Python interpreter. It fills one page.
# The page after it, the doorbell, has no memory behind it: a write there stops the CPU and wakes the launcher.

        .intel_syntax noprefix
        .set PAGE_SIZE, 4096
        .set SYS_EXIT_GROUP, 231

        .text
        .globl system_call, start

page:

# LSTAR points here. The launcher reads the arguments from the registers and leaves its answer in rax.
# `out` and `sysret` would be usual, but on the PVM back end `syscall` stays in ring 3, where both fault.
system_call:
        mov     [rip + page + PAGE_SIZE], al
        jmp     rcx

# The CPU starts here, with the address of the function to run in rax.
start:
        call    rax
        xor     edi, edi
        mov     eax, SYS_EXIT_GROUP
        syscall
        ud2
