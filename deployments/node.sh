#!/usr/bin/env bash
# What `ray up` runs on each machine, on AWS and on premises alike.
#   node.sh setup             installs Ray and the project
#   node.sh head [FLAG...]    starts Ray's head, then `gcc-ray serve` with these flags
#   node.sh worker            joins the head
set -euo pipefail

RAY_VERSION=2.61.0
venv=~/gcc-ray-venv
# On each machine, `ray down` and the autoscaler run a plain `ray` in a login shell.
profile=~/.bashrc

export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=disabled PATH=$venv/bin:$PATH
set -a
# shellcheck source=/dev/null
source ~/.gcc-ray/env
set +a
: "${GCC_RAY_TOKEN:?must be set in ~/.gcc-ray/env}" "${RAY_AUTH_TOKEN:?must be set in ~/.gcc-ray/env}"
# Each connection and each of Ray's workers takes a file. Many systems allow 1,024 unless asked for more.
ulimit -Sn 65536 2> /dev/null || ulimit -Sn "$(ulimit -Hn)"

case ${1:-} in
  setup)
    [ -x "$venv/bin/pip" ] || python3 -m venv "$venv"
    pip install --quiet "ray[serve]==$RAY_VERSION" ~/gcc-ray"${GCC_RAY_EXTRAS:+[$GCC_RAY_EXTRAS]}"
    # The autoscaler on an AWS head starts the workers.
    if grep -qs '"type": "aws"' ~/ray_bootstrap_config.yaml; then pip install --quiet boto3; fi
    line="export PATH=$venv/bin:\$PATH; set -a; source ~/.gcc-ray/env; set +a"
    grep -qsxF "$line" "$profile" || echo "$line" >> "$profile"
    ;;
  head)
    ray stop
    # With no CPU and no GPU to give, the head holds no model.
    ray start --head --port=6379 --num-cpus=0 --num-gpus=0 --dashboard-host=127.0.0.1 \
      --autoscaling-config="$HOME/ray_bootstrap_config.yaml"
    cd ~/.gcc-ray
    setsid --fork gcc-ray serve --address auto --host 0.0.0.0 "${@:2}" >> ~/gcc-ray.log 2>&1 < /dev/null
    ;;
  worker)
    ray stop
    ray start --address="$RAY_HEAD_IP:6379"
    ;;
  *)
    sed -n '2,5s/^# //p' "$0" >&2
    exit 2
    ;;
esac
