# gcc-ray on AWS: an on-demand head that holds no model, and spot GPU workers.
# Fill in the four REPLACE values, then run `ray up ray_cluster.yaml` from the checkout: see docs/deploying.md.
# This file has been validated against Ray's schema, and has not been launched.
cluster_name: gcc-ray
max_workers: 12
# How long a node stays once the service has emptied it.
idle_timeout_minutes: 1

provider:
  type: aws
  region: us-west-2
  # Run `ray up` from inside the VPC, or over a VPN.
  use_internal_ips: true
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}
    node_config:
      InstanceType: m6i.2xlarge
      <<: &every_node
        # Ubuntu 24.04 with NVIDIA's driver 580 or later, such as a recent Deep Learning Base AMI.
        ImageId: ami-REPLACE
        # A private subnet with a NAT gateway.
        SubnetIds: [subnet-REPLACE]
        # Without a group of your own, Ray makes one that opens SSH to the world.
        SecurityGroupIds: [sg-REPLACE]
        BlockDeviceMappings:
          - DeviceName: /dev/sda1
            Ebs: {VolumeSize: 120}
  spot-gpu:
    min_workers: 3
    max_workers: 12
    resources: {CPU: 4, GPU: 1}
    node_config:
      InstanceType: g5.xlarge
      InstanceMarketOptions: {MarketType: spot}
      # With the policy AmazonSSMManagedInstanceCore, so that a spot notice can drain the node. Ray gives workers none.
      IamInstanceProfile: {Name: profile-REPLACE}
      <<: *every_node

file_mounts:
  ~/gcc-ray: .
  ~/.gcc-ray: ~/.gcc-ray
rsync_exclude: ["**/.git", "**/.venv", "**/results"]
rsync_filter: [.gitignore]

setup_commands: [bash ~/gcc-ray/deployments/node.sh setup]
head_setup_commands: []
worker_setup_commands: []
head_start_ray_commands: [bash ~/gcc-ray/deployments/node.sh head --gpus-per-worker 1 --workers 3 --max-workers 12]
worker_start_ray_commands: [bash ~/gcc-ray/deployments/node.sh worker]
