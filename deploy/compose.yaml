# The scenario `five`, ready to run. From the project's root:
#
#   docker compose --file deploy/compose.yaml up --build
#   docker compose --file deploy/compose.yaml cp emulator:/record/run five-in-containers
#   docker compose --file deploy/compose.yaml down --volumes
#
# For any other scenario, use `skyjury deploy compose`.
name: skyjury-example

x-container: &container
  image: ${SKYJURY_IMAGE:-skyjury:example}
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 10s
  logging:
    driver: json-file
    options: {max-size: 5m, max-file: "2"}

x-member: &member
  <<: *container
  networks: [air]
  depends_on:
    keys: {condition: service_completed_successfully}

x-agent: &agent
  <<: *member
  command: [agentd, /etc/skyjury/agent.toml]

services:
  # Makes the keys on the first start, and keeps them on later ones. It alone sees them all.
  keys:
    <<: *container
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [sh, -c, "skyjury deploy compose five --out /example > /dev/null"]
    network_mode: none
    healthcheck: {disable: true}
    volumes:
      - keys:/example
      - emulator:/example/emulator
      - agent-0:/example/agent-0
      - agent-1:/example/agent-1
      - agent-2:/example/agent-2
      - agent-3:/example/agent-3
      - agent-4:/example/agent-4

  emulator:
    <<: *member
    command: [radio-emulator, /etc/skyjury/emulator.toml]
    volumes: [emulator:/etc/skyjury:ro, record:/record]

  agent-0:
    <<: *agent
    volumes: [agent-0:/etc/skyjury:ro, state-0:/var/lib/skyjury]
  agent-1:
    <<: *agent
    volumes: [agent-1:/etc/skyjury:ro, state-1:/var/lib/skyjury]
  agent-2:
    <<: *agent
    volumes: [agent-2:/etc/skyjury:ro, state-2:/var/lib/skyjury]
  agent-3:
    <<: *agent
    volumes: [agent-3:/etc/skyjury:ro, state-3:/var/lib/skyjury]
  agent-4:
    <<: *agent
    volumes: [agent-4:/etc/skyjury:ro, state-4:/var/lib/skyjury]

networks:
  air: {internal: true}

volumes:
  keys:
  record:
  emulator:
  agent-0:
  agent-1:
  agent-2:
  agent-3:
  agent-4:
  state-0:
  state-1:
  state-2:
  state-3:
  state-4:
