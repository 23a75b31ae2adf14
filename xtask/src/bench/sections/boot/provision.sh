# Provisions a guest as a Packer script would: a python service, the package, and a bake.
set -eu

cat >/opt/web.py <<'END'
import asyncio, email.parser, http.server, json, os, socket, sqlite3, ssl, unittest

server = http.server.HTTPServer(("127.0.0.1", 8000), http.server.SimpleHTTPRequestHandler)
if address := os.environ.get("NOTIFY_SOCKET"):
    socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM).sendto(b"READY=1", address)
server.serve_forever()
END
cat >/etc/systemd/system/web.service <<'END'
[Service]
Type=notify
ExecStart=/usr/bin/python3 /opt/web.py

[Install]
WantedBy=multi-user.target
END
systemctl --quiet enable web.service
echo '127.0.0.1 localhost' >>/etc/hosts

# QEMU's NVMe disk never says that it rotates, as a hard disk would.
install -m 755 /dev/stdin /etc/initramfs-tools/scripts/local-premount/rotation <<'END'
#!/bin/sh
[ "$1" = prereqs ] || [ -z "$disk_rotates" ] || echo 1 >/sys/block/nvme0n1/queue/rotational
END

[ ! -e /root/bench.toml ] || install -D -m 644 /root/bench.toml /etc/prefetchd/conf.d/bench.toml
# The guest's kernel lies outside it. These make the package's trigger build an initramfs.
touch "/boot/vmlinuz-$(uname -r)" "/boot/initrd.img-$(uname -r)"
# With every module, and beside the daemon, that takes an emulated CPU many minutes.
echo MODULES=list >/etc/initramfs-tools/conf.d/modules
dpkg --no-triggers --install /root/prefetchd.deb
systemctl stop prefetchd.service
dpkg --configure --pending
cp "/boot/initrd.img-$(uname -r)" /boot/guest-initramfs

prefetchd bake --ready "bash -c '</dev/tcp/127.0.0.1/8000'" '/usr/bin/python3 /opt/web.py'
