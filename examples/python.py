"""Reads, writes once, and handles an error, with the standard library alone. Start `outrigger demo` first.

Usage: python3 examples/python.py [URL]
"""

import json
import sys
import uuid
from decimal import Decimal
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

URL = sys.argv[1] if len(sys.argv) > 1 else "http://127.0.0.1:7432"
# The sidecar is local, whatever http_proxy says.
opener = build_opener(ProxyHandler({}))


class OutriggerError(Exception):
    def __init__(self, problem):
        super().__init__(problem["detail"])
        self.code = problem["code"]


def query(sql, *params, key=None):
    body = {"sql": sql, "params": params, "rowFormat": "object"}
    headers = {"Content-Type": "application/json"}
    if key:
        headers["Idempotency-Key"] = key
    # A Decimal or a datetime goes as its text, so no digit is lost.
    request = Request(f"{URL}/v1/query", json.dumps(body, default=str).encode(), headers)
    try:
        with opener.open(request, timeout=60) as response:
            return json.load(response, parse_float=Decimal)["rows"]
    except HTTPError as error:
        raise OutriggerError(json.load(error)) from None


[order] = query("select total, details from orders where id = ?", 7)
print(f"Order 7: {order['details']['item']} for {order['total']}")

INSERT = "insert into orders (customer_id, total) values (?, ?) returning id"
key = str(uuid.uuid4())
first, second = (query(INSERT, 1, Decimal("42.50"), key=key) for _ in range(2))
print(f"Sent twice, written once: {first == second}")

try:
    query(INSERT, 999, Decimal("1.00"))
except OutriggerError as error:
    print(f"No such customer: {error.code}")
