#!/usr/bin/env bash
# Runs `ray up deployments/on_premises.yaml` for real, on three hosts made of namespaces with no route out.
# It classifies photos with all whole, with a node frozen, with the head cut off, and with the head killed and
# started again. Then it runs `ray down`.
#   sudo deployments/try_on_premises.sh FOLDER_OF_PHOTOS
# Needs sshd, rsync, haproxy and iproute2, and the .venv and the downloaded model of `make demo`.
set -euo pipefail

photos=$(realpath "${1:?name a folder of photos}")
cd "$(dirname "$0")/.."
venv=$PWD/.venv

if [ $$ != 1 ]; then
  work=$(mktemp -d /var/tmp/gcc-ray.XXXXXX)
  trap 'rm -rf "$work"' EXIT
  "$venv/bin/pip" download --quiet --dest "$work/wheels" hatchling setuptools
  # When this namespace's first process ends, so does everything that was started in it.
  work=$work unshare --net --mount --pid --fork --mount-proc --kill-child "$PWD/deployments/${0##*/}" "$photos"
  exit
fi

models=${HF_HOME:-$HOME/.cache/huggingface}
export HOME=$work/operator TMPDIR=$work PATH=$venv/bin:$PATH
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=disabled
mount -t tmpfs tmpfs /run
mkdir -p /run/sshd "$HOME/.ssh" "$HOME/.gcc-ray"
ssh-keygen -q -t ed25519 -N '' -f "$HOME/.ssh/id_ed25519"
ssh-keygen -q -t ed25519 -N '' -f "$work/host_key"
cat > "$HOME/.gcc-ray/env" <<END
GCC_RAY_TOKEN=$(openssl rand -hex 32)
RAY_AUTH_TOKEN=$(openssl rand -hex 32)
HF_HOME=$models
HF_HUB_OFFLINE=1
RAY_gcs_storage=rocksdb
RAY_gcs_storage_path=$work/store
RAY_gcs_rpc_server_reconnect_timeout_s=600
PIP_NO_INDEX=1
PIP_FIND_LINKS=$work/wheels
END
set -a
# shellcheck source=/dev/null
source "$HOME/.gcc-ray/env"
set +a

# ssh and sshd take the home folder from this file, not from HOME.
passwd_with_home() { sed "s|^\(root:[^:]*:0:0:[^:]*\):.*|\1:$1:/bin/bash|" /etc/passwd > "$1/passwd"; }
passwd_with_home "$HOME"
mount --bind "$HOME/passwd" /etc/passwd

ip link set lo up
ip link add bridge type bridge
ip addr add 10.77.0.1/24 dev bridge
ip link set bridge up
printf '127.0.0.1 localhost\n10.77.0.10 host10\n10.77.0.11 host11\n10.77.0.12 host12\n' > "$work/hosts"
mount --bind "$work/hosts" /etc/hosts

for n in 10 11 12; do
  home=$work/home$n
  mkdir -p "$home/tmp"
  touch "$home/.bashrc"
  passwd_with_home "$home"
  # With no route out, the host borrows the dependencies. Its own pip still installs the project.
  python -m venv "$home/gcc-ray-venv"
  echo "$venv"/lib/python*/site-packages > "$(echo "$home"/gcc-ray-venv/lib/python*/site-packages)/borrowed.pth"
  sed "1s|.*|#!$home/gcc-ray-venv/bin/python|" "$venv/bin/ray" > "$home/gcc-ray-venv/bin/ray"
  chmod +x "$home/gcc-ray-venv/bin/ray"

  ip netns add "host$n"
  ip link add "link$n" type veth peer name eth0 netns "host$n"
  ip link set "link$n" master bridge up
  # `ray stop` kills every Ray process that it can see, so each host has its own PID namespace too.
  ip netns exec "host$n" unshare --mount --uts --pid --fork --mount-proc bash -ec "
    hostname host$n; ip link set lo up; ip addr add 10.77.0.$n/24 dev eth0; ip link set eth0 up
    mount --bind $home/passwd /etc/passwd; mount --bind $home/tmp /tmp
    /usr/sbin/sshd -f /dev/null -h $work/host_key -o StrictModes=no -o PidFile=none -o UsePAM=yes \
      -o AuthorizedKeysFile=$HOME/.ssh/id_ed25519.pub
    while :; do sleep 3600; done" &
done

export GCC_RAY_URL=http://10.77.0.10:8000,http://10.77.0.11:8000,http://10.77.0.12:8000
balancer=http://127.0.0.1:8080
ready() { { gcc-ray status --json 2> /dev/null || true; } | { grep -o '"state":"ready"' || true; } | wc -l; }
pids() { gcc-ray status --json | python -c 'import json, sys; print(*(w["pid"] for w in json.load(sys.stdin)["workers"]))'; }
# Only processes that this script has started are in its namespaces.
signal_host() { ip netns pids "host$1" | xargs kill "$2"; }
await_workers() {
  for _ in $(seq 150); do [ "$(ready)" = "$1" ] && return; sleep 2; done
  tail -n 20 "$work/home10/gcc-ray.log" "$work"/home10/tmp/ray/session_latest/logs/monitor.*
  return 1
}
classify() {
  local start=$SECONDS
  gcc-ray classify "$photos" --csv --top-k 1 "${@:2}" > "$work/$1.csv"
  echo "$1: $(($(wc -l < "$work/$1.csv") - 1)) photos answered in $((SECONDS - start)) s"
  diff <(cut -d, -f1,5 "$work/whole.csv") <(cut -d, -f1,5 "$work/$1.csv")
}
workers=$((2 * $(nproc)))

echo '== ray up'
ray up --yes --no-config-cache deployments/on_premises.yaml > "$work/up.log" 2>&1 || { tail -n 40 "$work/up.log"; exit 1; }
await_workers $workers
for n in 10 11 12; do
  curl --silent --fail --retry 30 --retry-delay 2 --retry-all-errors -o /dev/null "http://10.77.0.$n:8000/readyz"
done
haproxy -f deployments/haproxy.cfg > "$work/haproxy.log" 2>&1 &
echo "without the token: HTTP $(curl -s -o /dev/null -w '%{http_code}' http://10.77.0.11:8000/v1/status)"
classify whole
gcc-ray status
echo "workers: $(pids)"

echo '== freezing 10.77.0.12'
signal_host 12 -STOP
classify frozen
classify frozen-through-haproxy --url $balancer
signal_host 12 -CONT
await_workers $workers
sleep 10

echo '== cutting the head off for 30 s'
echo "workers: $(pids)"
ip link set link10 down
until=$((SECONDS + 30))
classify headless-through-haproxy --url $balancer
while [ $SECONDS -lt $until ]; do classify headless; sleep 3; done
ip link set link10 up
sleep 20
await_workers $workers
classify rejoined
echo "workers: $(pids)"

echo '== killing the head, and starting it again from its store'
on_host() { ssh -o StrictHostKeyChecking=no -o LogLevel=error "root@10.77.0.$1" "$2"; }
on_host 10 "kill -KILL \$(ps -eo pid=,args= | awk '/[r]ay/ && !/sshd|sleep/ {print \$1}')"
classify killed
on_host 10 'RAY_enable_autoscaler_v2=0 bash ~/gcc-ray/deployments/node.sh head' > "$work/again.log" 2>&1 || tail "$work/again.log"
curl --silent --fail --retry 90 --retry-delay 2 --retry-all-errors -o /dev/null http://10.77.0.10:8000/readyz
await_workers $workers
classify restarted --url http://10.77.0.10:8000
gcc-ray status

echo '== ray down'
ray down --yes deployments/on_premises.yaml > "$work/down.log" 2>&1 || { tail -n 40 "$work/down.log"; exit 1; }
# That stops only the head, and the other nodes would wait for it.
for n in 11 12; do on_host $n 'source ~/.bashrc; ray stop --force' > /dev/null; done
sleep 5
for n in 10 11 12; do
  if curl -s -o /dev/null "http://10.77.0.$n:8000/livez"; then echo "10.77.0.$n still answers"; exit 1; fi
done
echo passed
