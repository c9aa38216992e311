#!/bin/sh
# npm start: a volume to try dcdfs in. The daemon takes this process over, so Ctrl-C reaches it directly.
set -eu
programs=dist/src/cli/bin
mkdir -p demo/files
# The workload suits a cache of 2 MiB. `dcdfs fingerprint` finds the right one for a real drive.
[ -s demo/demo.img ] || "$programs/mkfs.cjs" --size 1G -L demo --flush 1x2560K demo/demo.img
exec "$programs/dcdfs.cjs" mount -f -o discreet demo/demo.img demo/files
