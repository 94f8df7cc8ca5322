#!/usr/bin/env bash
# postgres.sh BINARY: pgbench on a block volume with ext4, against the local disk.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source-path=SCRIPTDIR
{
  source "${0%/*}/lib/sandbox.sh"
  source "${0%/*}/lib/figures.sh"
  source "${0%/*}/lib/cluster.sh"
}

programs=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)

# PostgreSQL refuses root.
postgres() {
  setpriv --reuid nobody --regid nogroup --clear-groups env -i PGHOST=127.0.0.1 PGDATABASE=postgres PGDATA="$PWD/mnt/data" \
    "$programs/$1" "${@:2}"
}

# measure COLUMN
measure() {
  install -d -o nobody mnt/data
  quietly postgres initdb --auth trust
  quietly postgres pg_ctl start --options "-k ''" --log mnt/data/log
  postgres pgbench --initialize --scale 20 2>pgbench.log
  postgres pgbench --client 8 --time 10 &>>pgbench.log
  record pgbench "$1" "$(awk '$1 == "tps" {print $3}' pgbench.log)"
  quietly postgres pg_ctl stop
}

on_disk() { measure "Local disk"; }

# on_volume COPIES: with as many version managers.
on_volume() {
  start_cluster "$1" 1 3
  quietly blobweave volume create database --size 4Gi -o "replicas=$1"
  mount_volume "" database --fs-type ext4
  await findmnt --types ext4 --mountpoint "$PWD/mnt"
  # A loop device is in no namespace of ours.
  trap unmount_volume EXIT
  measure "Block volume, copies: $1"
}

round() {
  isolated on_disk
  isolated on_volume 1
  isolated on_volume 3
}

main() {
  local column
  local -A target=(["Block volume, copies: 1"]=60% ["Block volume, copies: 3"]=45%)
  [[ -x $programs/pgbench ]] || die "PostgreSQL is not installed: run \`make bench-postgres\`"
  rounds round
  describe_machine
  table "$("$programs/pgbench" --version), at scale 20 with 8 clients" On "Transactions a second" "Of the local disk" Target
  for column in "Local disk" "Block volume, copies: "{1,3}; do
    line "$column" "$(cell_and_range pgbench "$column")" \
      "$(percent "$(median pgbench "$column")" "$(median pgbench "Local disk")")" "${target[$column]:-}"
  done
}

dispatch "$@"
