# gcc-ray on machines of your own. Put in their addresses and the SSH user, then run
# `ray up deployments/on_premises.yaml` from the checkout: see docs/deploying.md.
cluster_name: gcc-ray

provider:
  type: local
  head_ip: 10.77.0.10
  worker_ips: [10.77.0.11, 10.77.0.12]

auth:
  ssh_user: root
  ssh_private_key: ~/.ssh/id_ed25519

file_mounts:
  ~/gcc-ray: .
  ~/.gcc-ray: ~/.gcc-ray
rsync_exclude: ["**/.git", "**/.venv", "**/results"]
rsync_filter: [.gitignore]

setup_commands: [bash ~/gcc-ray/deployments/node.sh setup]
head_setup_commands: []
worker_setup_commands: []
# Ray's second autoscaler counts this provider's head as a worker, and so leaves one machine out.
head_start_ray_commands: [RAY_enable_autoscaler_v2=0 bash ~/gcc-ray/deployments/node.sh head]
worker_start_ray_commands: [bash ~/gcc-ray/deployments/node.sh worker]
