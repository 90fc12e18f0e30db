#!/bin/sh
# Reads, writes once, and streams. Start `outrigger demo` first.
# Usage: sh examples/curl.sh [URL]
set -eu
url=${1:-http://127.0.0.1:7432}

query() {
  curl --silent --show-error --fail-with-body "$url/v1/query" -H 'content-type: application/json' "$@"
}

query -d '{"sql": "select id, total from orders where id = ?", "params": [7]}'
echo

# The second try gets the answer of the first, and adds no row.
key="order-$$-$(date +%s)"
for _ in first second; do
  query -H "idempotency-key: $key" -d '{
    "sql": "insert into orders (customer_id, total) values (:customer, :total) returning id",
    "params": {"customer": 1, "total": "42.50"}}'
  echo
done

query -H 'accept: application/x-ndjson' -d '{"sql": "select name from customers order by id", "access": "read"}'
