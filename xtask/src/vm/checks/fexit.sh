# Detaching fexit takes long, and must not delay the hooks for the next launch.

uses_fexit() { prefetchd status --json | jq --exit-status '.hooks | index("filename_lookup")' >/dev/null; }

# The twenty small files and the two large ones.
learned_in_full() {
	prefetchd explain "$1" --json --all |
		jq --exit-status '[.profiles[0].files[].path | select(test("/(small|read|mapped)$"))] | length == 22' >/dev/null
}

learn_in_succession() {
	uname -r
	make_data "$(disk first)"
	install_package
	check "check finds no cheaper hook missing" not eval 'prefetchd check | grep "every system call"'
	# Misses would teach the second launch without any hook.
	subject use $DATA </dev/null
	for name in first second; do
		cp /usr/local/bin/subject /usr/local/bin/$name
	done
	# Its own launch would keep the hooks attached.
	printf '%s\nexclude.programs = ["gauge"]\n' "$SETTINGS" | configure
	systemctl restart prefetchd.service

	gauge succession first second $DATA
	check "fexit is in use" uses_fexit
	check "a warm launch is learned in full with it" eventually learned_in_full first
	check "and so is one that starts 0.6 s later" eventually learned_in_full second
}
