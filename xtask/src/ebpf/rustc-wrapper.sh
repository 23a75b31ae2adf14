#!/bin/sh
# Runs the compiler for the probes so that the builder's directories do not reach the object.
set -eu

# Cargo's own queries, build scripts and macros are left as they are.
case "${CARGO_PKG_NAME:+package} $* " in
package*" --target bpfel-unknown-none "*) ;;
*) exec "$@" ;;
esac

# Cargo hashes a package's path and its own version into `metadata`, and rustc that into symbols.
for argument; do
	shift
	case $argument in metadata=*) argument=metadata=$CARGO_PKG_NAME ;; esac
	set -- "$@" "$argument"
done
# BTF's line table names source files.
exec "$@" "--remap-path-prefix=$CARGO_MANIFEST_DIR=$CARGO_PKG_NAME"
