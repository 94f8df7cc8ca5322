# shellcheck shell=bash
# Makes container images out of files on this machine, in the format of `docker save`.

# chart_image NAME: how the chart refers to the image of that name.
chart_image() {
  helm template blobweave "$SOURCE/../../charts/blobweave" | tr -d '"' |
    awk -v pattern="(^|/)$1:" '$1 == "image:" && $2 ~ pattern && !seen++ {print $2}'
}

# pack_image ARCHIVE REFERENCES ENTRYPOINT FILL...: FILL runs in the image's empty root directory.
pack_image() {
  local archive=$1 references=${2// /\", \"} entrypoint=$3 parts=$1.parts digest
  rm -rf "$parts"
  mkdir -p "$parts"/root/usr/bin
  ln -s usr/bin "$parts/root/bin"
  mkdir -m 1777 "$parts/root/tmp"
  (cd "$parts/root" && "${@:4}")
  tar -C "$parts/root" --sort=name --mtime=@0 --owner=0 --group=0 --mode=a+rX -cf "$parts/files.tar" .
  read -r digest _ < <(sha256sum "$parts/files.tar")
  cat >"$parts/image.json" <<JSON
{"os": "linux", "architecture": "$(uname -m | sed 's/x86_64/amd64/; s/aarch64/arm64/')",
 "config": {"Env": ["PATH=/usr/bin"], "Entrypoint": $entrypoint},
 "rootfs": {"type": "layers", "diff_ids": ["sha256:$digest"]}}
JSON
  echo "[{\"RepoTags\": [\"$references\"], \"Config\": \"image.json\", \"Layers\": [\"files.tar\"]}]" >"$parts/manifest.json"
  tar -C "$parts" -cf "$archive" manifest.json image.json files.tar
  rm -rf "$parts"
}

# add_libraries FILE: the shared libraries that it loads, if any.
add_libraries() {
  local library
  while read -r library; do
    install -D -m 755 "$library" ".$library"
  done < <(ldd "$1" 2>/dev/null | grep -o '/[^ ]*')
}

# add_program FILE [NAME]
add_program() {
  install -m 755 "$1" "usr/bin/${2:-}"
  add_libraries "$1"
}

add_busybox() {
  local applet
  add_program "$(command -v busybox)"
  for applet in $(busybox --list); do
    [[ $applet == busybox ]] || ln -s busybox "usr/bin/$applet"
  done
  # The usual image has flock, which Debian's build of busybox leaves out.
  [[ -e usr/bin/flock ]] || add_program "$(command -v flock)"
}

# add_postgres FOLDER: one version of Debian's PostgreSQL, with the user that the usual image has.
add_postgres() {
  local file
  add_busybox
  for file in "$1"/bin/{postgres,initdb,psql,pg_isready} "$1"/lib/{plpgsql,dict_snowball}.so; do
    install -D -m 755 "$file" ".$file"
    add_libraries "$file"
    [[ $file == *.so ]] || ln -s "$file" usr/bin
  done
  cp -r --parents "${1/lib/share}" .
  mkdir usr/share/zoneinfo
  install -D -m 644 /dev/stdin etc/passwd <<<'postgres:x:999:999::/tmp:/bin/sh'
}

# add_blobweave BINARY: with the programs that the node plugin runs on block volumes, and the machine's CA certificates.
add_blobweave() {
  local program path authorities=/etc/ssl/certs/ca-certificates.crt
  add_program "$1" blobweave
  if [[ -f $authorities ]]; then install -D -m 644 "$authorities" ".$authorities"; fi
  for program in mkfs.ext4 e2fsck resize2fs mkfs.xfs; do
    path=$(PATH=$PATH:/usr/sbin:/sbin command -v "$program") || die "the image needs $program (make setup installs it)"
    add_program "$path"
  done
}

# pack_blobweave ARCHIVE BINARY: also under the tag `next`, to try upgrades with.
pack_blobweave() {
  local image
  image=$(chart_image blobweave)
  [[ -x $2 ]] || die "there is no program at $2: run make build"
  pack_image "$1" "$image ${image%:*}:next" '["blobweave"]' add_blobweave "$(realpath "$2")"
}

# pack_upstream FOLDER: what a cluster with a network would pull, under the names it would pull them by.
pack_upstream() {
  local sidecar local_path postgres
  pack_image "$1/pause.tar" localhost/sandbox:1 '["sh", "-c", "trap exit TERM INT; sleep 3650d & wait"]' add_busybox
  pack_image "$1/busybox.tar" busybox:latest '[]' add_busybox
  postgres=$(printf '%s\n' /usr/lib/postgresql/* | sort -V | tail -n 1)
  if [[ -x $postgres/bin/initdb ]]; then pack_image "$1/postgres.tar" postgres:latest '[]' add_postgres "$postgres"; fi
  local_path=$(grep -o '[^ ]*/local-path-provisioner:[^ ]*' "$CLUSTER_TOOLS/share/local-path.yaml")
  pack_image "$1/local-path.tar" "$local_path" '[]' add_program "$CLUSTER_TOOLS/bin/local-path-provisioner"
  for sidecar in csi-{provisioner,snapshotter,resizer}; do
    pack_image "$1/$sidecar.tar" "$(chart_image "$sidecar")" "[\"$sidecar\"]" add_program "$CLUSTER_TOOLS/bin/$sidecar"
  done
}
