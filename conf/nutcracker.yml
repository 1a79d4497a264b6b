# twemproxy (nutcracker) in front of three mayfly nodes. docs/several-machines.md explains it.
mayfly:
  listen: 127.0.0.1:7410
  redis: true
  # redis_auth: the nodes' password, which clients then give to the proxy too

  # Adding or removing a node moves only that node's share of the keys.
  distribution: ketama
  hash: murmur
  # Keys with the same text in braces, such as {user:1}:name and {user:1}:cart, share a node.
  hash_tag: "{}"

  # A dead node's keys give errors, and stay its own. If they moved to the others for a while, a node that
  # came back would serve values that had been replaced or deleted meanwhile.
  auto_eject_hosts: false
  timeout: 500
  preconnect: true

  # address:port:weight, and a name. Keys are placed by the name, so an address can change.
  servers:
    - 127.0.0.1:7421:1 node-1
    - 127.0.0.1:7422:1 node-2
    - 127.0.0.1:7423:1 node-3
