# All the code that the KVM guest has besides the Python interpreter. It fills one page.
# The page after it, the doorbell, has no memory behind it: a write there stops the CPU and wakes the launcher.

        .intel_syntax noprefix
        .set PAGE_SIZE, 4096
        .set CLOCK_MONOTONIC, 1
        .set SYS_CLOCK_GETTIME, 228
        .set SYS_EXIT_GROUP, 231

        .text
        .globl system_call, start

page:

# LSTAR points here. The launcher reads the arguments from the registers and leaves its answer in rax.
# `out` and `sysret` would be usual, but on the PVM back end `syscall` stays in ring 3, where both fault.
system_call:
        cmp     rax, SYS_CLOCK_GETTIME
        jne     ring
        cmp     edi, CLOCK_MONOTONIC
        je      no_time
ring:
        mov     [rip + page + PAGE_SIZE], al
        jmp     rcx

# The monotonic clock stands at zero. Python reads it for each lock that it takes, which would triple the exits for a
# message. With one thread it never waits for one.
no_time:
        xor     eax, eax
        mov     [rsi], rax
        mov     [rsi + 8], rax
        jmp     rcx

# The CPU starts here, with the address of the function to run in rax.
start:
        call    rax
        xor     edi, edi
        mov     eax, SYS_EXIT_GROUP
        syscall
        ud2
