#!/bin/sh
# Generates the Python client into ./generated with plain protoc. The argument is the folder of the .proto files.
set -eu
here=$(dirname "$0")
protos=${1:-$here/../../proto}
mkdir -p "$here/generated"
protoc --proto_path="$protos" \
  --python_out="$here/generated" \
  --grpc_python_out="$here/generated" \
  --plugin=protoc-gen-grpc_python="$(command -v grpc_python_plugin)" \
  "$protos"/factline/v1/*.proto
