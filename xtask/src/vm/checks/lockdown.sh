# A kernel that is locked down, as Secure Boot leaves it.

check "the kernel is locked down" says '[integrity]' cat /sys/kernel/security/lockdown
