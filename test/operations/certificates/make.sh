#!/bin/sh
# Makes the certificates in this folder. They are for tests alone: their keys are public, and they last a century.
set -eu
out=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cd "$work"
# Only `openssl ca` can backdate a certificate, so that it holds on a machine whose clock is behind.
touch index
printf '%s\n' '[signer]' database=index new_certs_dir=. serial=serial default_md=sha256 copy_extensions=copy \
  policy=names '[names]' commonName=supplied >config

new() {
  openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj "/CN=Factline test $1" \
    -addext "$3" -keyout "$1.key" -out "$1.csr"
  if [ "$1" = "$2" ]; then signer=-selfsign; else signer="-cert $2.crt"; fi
  openssl ca -batch -notext -config config -name signer -rand_serial $signer -keyfile "$2.key" \
    -startdate 20200101000000Z -enddate 21200101000000Z -in "$1.csr" -out "$1.crt"
}
new ca ca basicConstraints=CA:TRUE
new stranger stranger basicConstraints=CA:TRUE
new server ca subjectAltName=DNS:localhost,IP:127.0.0.1
new client ca extendedKeyUsage=clientAuth
cp ./*.crt stranger.key server.key client.key "$out"
