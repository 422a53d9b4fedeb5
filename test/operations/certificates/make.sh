#!/bin/sh
# Makes the certificates in this folder. They are for tests alone: their keys are public, and they last a century.
set -eu
cd "$(dirname "$0")"
new() {
  name=$1
  shift
  openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 36500 \
    -subj "/CN=Factline test $name" -keyout "$name.key" -out "$name.crt" "$@"
}
new ca
new stranger
new server -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost,IP:127.0.0.1
new client -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE
rm ca.key
