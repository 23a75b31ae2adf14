# A kernel that is locked down, as Secure Boot leaves it, and then one that is locked down further.

check_lockdown() { check "the lockdown is for $1" says "[$1]" cat /sys/kernel/security/lockdown; }

learn_locked_down() {
	check_lockdown integrity
	learn
}

prefetch_locked_down() {
	check_lockdown integrity
	prefetch
}

refuse() {
	check_lockdown confidentiality
	systemctl stop prefetchd.service
	for command in check run; do
		check "$command names the mend" refuses 'boot with lockdown=integrity' prefetchd $command
	done
}
