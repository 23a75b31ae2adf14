#!/bin/sh
# emulated.sh MACHINE COMMAND...
# Runs COMMAND, as root, where programs for MACHINE run under QEMU.
#
# From Linux 6.7 a user namespace can have a binfmt_misc of its own, so the host's stays as it is.
set -eu
format=/usr/lib/binfmt.d/qemu-$1.conf
if [ -e "/proc/sys/fs/binfmt_misc/qemu-$1" ]; then
	shift
	exec "$@"
fi
shift

unshare --user --mount sleep infinity &
holder=$!
trap 'kill $holder' EXIT
while [ "$(readlink /proc/$holder/ns/mnt)" = "$(readlink /proc/$$/ns/mnt)" ]; do sleep 0.1; done
echo '0 0 65536' >/proc/$holder/uid_map
echo '0 0 65536' >/proc/$holder/gid_map

inside() { nsenter --target $holder --user --mount -- "$@"; }
inside mount -t binfmt_misc binfmt_misc /proc/sys/fs/binfmt_misc || {
	echo "this needs Linux 6.7 or later, or $format registered by systemd-binfmt" >&2
	exit 1
}
inside cp "$format" /proc/sys/fs/binfmt_misc/register
inside "$@"
