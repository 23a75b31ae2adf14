#!/bin/sh
# The guest's side of `cargo xtask vm`. The argument names the function for this boot.
set -eu

DATA=/srv/data
STATE=/var/lib/prefetchd

fail() {
	echo "FAILED: $*"
	prefetchd status || true
	prefetchd explain subject || true
	journalctl --boot --no-pager --lines=60 --output=short-monotonic --unit='prefetchd*'
	exit 1
}

# check CLAIM COMMAND...
check() {
	claim=$1
	shift
	"$@" || fail "$claim"
	echo "ok: $claim"
}

eventually() {
	deadline=$(($(date +%s) + 60))
	until "$@"; do
		[ "$(date +%s)" -lt "$deadline" ] || return 1
		sleep 0.5
	done
}

not() { ! "$@"; }
property() { systemctl show --value --property="$1" prefetchd.service; }
running() { systemctl --quiet is-active prefetchd.service; }

# Settings in a drop-in, from standard input.
configure() { cat >/etc/prefetchd/conf.d/test.toml; }

# The subject's files, as subject.c expects them.
make_files() {
	for i in $(seq 20); do
		mkdir -p "$1/$i"
		head -c 16K /dev/zero >"$1/$i/small"
	done
	for file in read mapped unrelated; do
		head -c 64M /dev/zero >"$1/$file"
	done
}

# cached FILE FIRST COUNT EXPECTED, in pages
cached() { [ "$(subject cached "$1" "$2" "$3")" -eq "$4" ]; }

used_pages_cached() {
	cached "$1/read" 4096 256 256 && cached "$1/mapped" 4096 256 256 || return 1
	for i in $(seq 20); do
		cached "$1/$i/small" 0 4 4 || return 1
	done
}

other_pages_not_cached() {
	cached "$1/unrelated" 0 16384 0 &&
		cached "$1/read" 8192 8192 0 && cached "$1/mapped" 8192 8192 0
}

# Its driver may be a module that is still being loaded.
mount_data() { eventually [ -e /dev/disk/by-label/data ] && mount -o noatime LABEL=data $DATA; }
data_disk() { findmnt --noheadings --output SOURCE $DATA; }
# Blocks that ext4 reads for itself do not show in mincore; those read through the device do.
metadata_swept() { [ "$(subject cached "$(data_disk)" 0 131072)" -ge 20 ]; }

learned() { prefetchd explain "$1" --json | grep -q "$2/mapped"; }
prefetched() {
	prefetchd explain "$1" --json |
		jq --exit-status 'any(.recent_launches[]; .prefetched_bytes >= 2 * 1048576)' >/dev/null
}
excluded() { prefetchd explain "$1" --json | grep -q "is excluded by"; }

# What a package could leave behind.
traces() {
	find /etc /usr /var /run -xdev -iname '*prefetchd*' -not -path '/run/systemd/*'
	# This script's own units still name it.
	systemctl list-units --all --no-legend 'prefetchd*' | grep -v not-found || true
	grep -l prog_id /proc/[0-9]*/fdinfo/* 2>/dev/null | grep -v '^/proc/1/' || true
}

first_boot() {
	uname -rm
	mkdir $DATA
	mount_data
	make_files $DATA
	umount $DATA
	# Mounted before the sandbox is made, and so copied into it.
	mount_data

	check "the package installs" sh -c 'dpkg --install /root/prefetchd.deb >/dev/null'
	check "the service is running" running
	prefetchd status --json | jq --raw-output '"hooks: " + (.hooks | join(" "))'
	check "the units are valid" systemd-analyze verify --man=no --recursive-errors=yes \
		prefetchd.service prefetchd-shutdown.service
	systemd-analyze security --threshold=35 prefetchd.service >/tmp/exposure ||
		fail "$(cat /tmp/exposure)"
	echo "ok: exposure $(grep -o '[0-9.]* OK' /tmp/exposure), at most 3.5"

	pid=$(property MainPID)
	printf '[exclude]\nprograms = ["/usr/local/bin/*"]\n' | configure
	systemctl reload prefetchd.service
	check "a reload takes effect" eventually excluded subject
	printf '[anticipate]\nenabled = false\n' | configure
	systemctl reload prefetchd.service
	check "and so does the next" eventually not excluded subject

	subject use $DATA </dev/null
	check "a program is learned" eventually learned subject $DATA
	# Its metadata is surveyed while it runs for the second time.
	sleep 3 | subject use $DATA
	check "all in one process" [ "$(property MainPID)" -eq "$pid" ]

	disk=$(basename "$(data_disk)")
	check "a filesystem can be unmounted" umount $DATA
	check "and is then not pinned" eventually [ ! -e "/sys/fs/ext4/$disk" ]
}

second_boot() {
	check "the service starts at boot" eventually running
	check "nothing waits for it" \
		[ "$(property Before | tr -d ' ')" = shutdown.target ]
	check "what it learned survives a reboot" eventually learned subject $DATA

	mount_data
	# The subject waits for the end of its input, so whatever is read until then is prefetched.
	mkfifo /run/gate
	subject use $DATA </run/gate &
	exec 3>/run/gate
	# The gauge looks files up itself, so it must not run before the daemon is done.
	check "a launch is prefetched" eventually prefetched subject
	check "its metadata is read through the block device" metadata_swept
	check "the pages that it uses are cached before it asks" eventually used_pages_cached $DATA
	check "other pages are not" other_pages_not_cached $DATA
	exec 3>&-
	wait $!

	check "the filesystem can be unmounted after a prefetch" eventually umount $DATA
	systemd-mount --quiet --automount=yes /dev/disk/by-label/data $DATA
	subject use /nowhere </dev/null 2>/dev/null || true
	sleep 3
	check "a learned path triggers no automount" not grep -q "$DATA ext4" /proc/mounts
	check "whereas a reader does" [ -e $DATA/read ]

	prepare_boot_work
	prepare_late_var
}

# A service that uses files during the boot, unless /etc/idle exists. It is a script's child, whose
# launch is never repeated, so only a replay of the boot can bring those files in.
prepare_boot_work() {
	make_files /srv/boot
	cp /usr/local/bin/subject /usr/local/bin/boot-work
	cat >/etc/systemd/system/boot-work.service <<-END
		[Unit]
		ConditionPathExists=!/etc/idle
		After=prefetchd.service
		[Service]
		Type=oneshot
		ExecStart=/usr/local/bin/boot-work use /srv/boot
		[Install]
		WantedBy=multi-user.target
	END
	systemctl --quiet enable boot-work.service
	# Habit would bring the files in as well.
	printf '[anticipate]\nnever = ["/usr/local/bin/*"]\n[learn]\nwindow = "30s"\n' | configure
}

# From the next boot on, /var is a disk that is mounted only once the daemon is ready.
prepare_late_var() {
	systemctl stop prefetchd.service
	mount LABEL=var /mnt
	cp -a /var/. /mnt
	umount /mnt
	rm -r $STATE
	cat >/etc/systemd/system/var.mount <<-END
		[Unit]
		After=prefetchd.service
		[Mount]
		What=/dev/disk/by-label/var
		Where=/var
		[Install]
		WantedBy=local-fs.target
	END
	systemctl --quiet enable var.mount
}

third_boot() {
	check "the service starts before a late /var" eventually running
	check "and then finds its state there" eventually learned subject $DATA
	check "the boot is learned" eventually learned boot /srv/boot
	cp /usr/local/bin/subject /usr/local/bin/last-minute
	mount_data
	last-minute use $DATA </dev/null
	check "another program is learned" eventually learned last-minute $DATA
	touch /etc/idle
}

last_boot() {
	check "the service starts" eventually running
	check "it saved its state before /var was unmounted" eventually learned last-minute $DATA
	check "the boot is replayed" eventually used_pages_cached /srv/boot
	check "and no more than the boot" other_pages_not_cached /srv/boot
	check "it never had to be restarted" [ "$(property NRestarts)" -eq 0 ]

	echo '# edited' >>/etc/prefetchd/prefetchd.toml
	dpkg --install /root/prefetchd.deb >/dev/null
	check "an upgrade keeps the configuration" grep -qx '# edited' /etc/prefetchd/prefetchd.toml
	check "and the state" eventually learned last-minute $DATA

	cp /usr/bin/prefetchd /root/daemon
	dpkg --purge prefetchd >/dev/null
	check "a purge leaves no trace" no_traces

	check "the .rpm installs" rpm --quiet --install --nodeps --force-debian /root/prefetchd.rpm
	check "and its service runs" running
	check "it is erased" rpm --erase prefetchd
	check "without a trace" no_traces

	check "a bare binary sets up its own service" /root/daemon install
	check "which runs" running
	check "and is removed" /root/daemon install --remove
	rm -r $STATE
	check "leaving only its state" no_traces
}

no_traces() { ! traces | grep .; }

"$1"
