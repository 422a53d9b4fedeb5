version: v2
modules:
  - path: proto
  # gRPC's health and reflection services. They are not Factline's contract, and their names are not ours to lint.
  - path: server/transport/standard
    lint:
      ignore:
        - server/transport/standard
lint:
  use:
    - STANDARD
    - COMMENTS
breaking:
  use:
    - FILE
