# The recipes of the manual. Their commands and settings are taken from the page itself.

# recipe HEADING: the code under that heading.
recipe() {
	sed -n "/^## $1/,/^## /p" /root/recipes.md | sed -n '/^```./,/^```$/{/^```/!p}' | grep .
}

follow() {
	commands=$(recipe "$1")
	eval "$commands"
}

lists() { prefetchd list | grep -q "$1"; }
explains() { prefetchd explain --all "$1" 2>&1 | grep -q "$2"; }

desktop() {
	echo '127.0.0.1 localhost guest' >>/etc/hosts
	echo 'learn.cpu_budget = "100%"' | configure
	check "the package installs" quietly dpkg --install /root/prefetchd.deb
	useradd --create-home runner
	DATA=/home/runner/Documents
	make_files $DATA
	teach launch
	check "a private folder is learned at first" eventually learned subject $DATA
	recipe 'A desktop' >/etc/prefetchd/conf.d/desktop.toml
	sudo systemctl reload prefetchd
	check "the desktop's settings are in effect" says firefox-esr prefetchd check
	check "and the folder is forgotten" eventually not learned subject $DATA
	rm -r $DATA
}

golden_image() {
	echo 'import http.server as it; it.test(it.SimpleHTTPRequestHandler)' >/opt/web.py
	check "a golden image is baked" says "Baked the boot" follow 'A golden image'
	check "with its server" explains web.py http/
	check "which the next boot reads" grep -q http/ $STATE/boot-hints
}

ci_runner() {
	check "a runner is baked, and exported" says "for runner" follow 'A CI runner'
	systemctl stop prefetchd.service
	rm -r $STATE
	systemctl start prefetchd.service
	check "another runner takes its profiles up" eventually lists 'runner.*/usr/bin/git'
}

# The replica is this machine again, once it has forgotten everything.
ssh() {
	cat >/run/sent
	prefetchd forget --all
	shift
	"$@" </run/sent
}

database() {
	systemctl start postgresql@15-main.service
	sudo -iu postgres pgbench --quiet --initialize --scale=2 2>/dev/null
	table=$(sudo -iu postgres psql -Atc "select pg_relation_filepath('pgbench_accounts')")
	systemctl stop postgresql@15-main.service
	sync
	dd if="/var/lib/postgresql/15/main/$table" iflag=nocache count=0 status=none
	systemctl start postgresql@15-main.service
	quietly sudo -iu postgres pgbench --select-only --no-vacuum --transactions=500
	check "a database's table is learned" eventually explains postgres "$table"
	check "it is sent to a replica" says Imported follow 'A database'
	check "which knows the table" explains postgres "$table"
}

follow_all() {
	cd /root
	desktop
	golden_image
	ci_runner
	database
}
