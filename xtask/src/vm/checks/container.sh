# A container on a new overlay each time, whose one layer is the data. It is learned while all is
# cached, so its misses teach nothing.

ROOT=/run/container

launch() {
	rm -rf $ROOT
	mkdir -p $ROOT/upper/host $ROOT/work $ROOT/merged
	unshare --mount sh -ec "
		mount -t overlay -o lowerdir=$DATA,upperdir=$ROOT/upper,workdir=$ROOT/work none $ROOT/merged
		cd $ROOT/merged
		pivot_root . host
		exec /subject use /"
}

learned() { prefetchd explain "$1" --json | grep -q '"/mapped"'; }

# planned PATTERN BYTES: at least so much of the file whose path matches.
planned() {
	prefetchd explain subject --json | jq --exit-status --arg pattern "$1" --argjson bytes "$2" \
		'any(.profiles[0].files[]; (.path | test($pattern)) and .planned_bytes >= $bytes)' >/dev/null
}

learn() {
	make_data "$(disk first)"
	cp /root/dynamic-subject $DATA/subject
	ldd $DATA/subject | grep -o '/[^ ]*' | xargs cp --parents --target-directory=$DATA
	subject use $DATA </dev/null
	install_package
	check_learning
	check "its mapped file is learned" eventually planned '^/mapped$' 1048576
	check "and so is its dynamic loader" eventually planned /ld-linux 65536
}
