"""One asset's values at one time, as each kind of feed would send them: (key, value) pairs.

A value of None is sent with the format's flag for bad quality.
"""

import json

import numpy as np

from tests.signals import PUMP_SENSORS, START, time_text


def native(asset, second, values):
    return [(asset, json.dumps({"asset": asset, "ts": START + second, "values": values}))]


def _metric(asset, second, fields):
    return {"name": "pump", "tags": {"asset": asset}, "fields": fields, "timestamp": START + second}


def telegraf(asset, second, values):
    bad = {"Quality": "BadNoCommunication (0x80310000)"}
    each = [{name: 0} | bad if value is None else {name: value} for name, value in values.items()]
    return [("gateway", json.dumps({"metrics": [_metric(asset, second, f) for f in each]}))]


def influx(asset, second, values):
    fields = (
        f'{name}=0i,Quality="Bad"' if v is None else f"{name}={v}" for name, v in values.items()
    )
    return [(None, "\n".join(f"pump,asset={asset} {f} {(START + second) * 10**9}" for f in fields))]


def kepware(asset, second, values):
    time = (START + second) * 1000
    items = [
        {"id": f"{asset}.{n}", "v": v or 0, "q": v is not None, "t": time}
        for n, v in values.items()
    ]
    return [(None, json.dumps({"timestamp": time + 950, "values": items}))]


def opcua(asset, second, values):
    time = {"SourceTimestamp": time_text(second).replace("Z", ".0000000Z")}
    bad = {"StatusCode": {"Symbol": "BadNoCommunication", "Code": 0x80310000}}
    payload = {name: time | (bad if v is None else {"Value": v}) for name, v in values.items()}
    sets = [{"DataSetWriterName": asset, "MessageType": "ua-deltaframe", "Payload": payload}]
    sets.append({"DataSetWriterName": asset, "MessageType": "ua-keepalive"})
    return [(None, json.dumps({"MessageType": "ua-data", "Messages": sets}))]


def single_tags(asset, second, values):
    time = (START + second) * 1000
    return [
        (f"umh.v1.{asset}._historian.{name}", json.dumps({"value": value, "timestamp_ms": time}))
        for name, value in values.items()
    ]


def registry(asset, second, values):
    [(key, text)] = native(asset, second, values)
    return [(key, "\0\0\0\0\7" + json.dumps({"schema": None, "payload": json.loads(text)}))]


def batch(asset, second, values):
    parts = [native(asset, second, {name: value})[0][1] for name, value in values.items()]
    return [(asset, f"[{','.join(parts)}]")]


MAPPING = {
    "items": "data",
    "asset": "$key",
    "time": "meta.at",
    "sensor": "n",
    "value": "x",
    "quality": "state",
    "good": [0],
}


def mapped(asset, second, values):
    items = [{"n": name, "x": v or 0, "state": int(v is None)} for name, v in values.items()]
    return [(asset, json.dumps({"meta": {"at": time_text(second)}, "data": items}))]


FORMATS = [native, telegraf, influx, kepware, opcua, single_tags, registry, batch, mapped]


def messages(encode, rows, asset="p", first=0):
    """Each pair with the second that it is about. Infinity stands for a bad value."""
    for second, row in enumerate(rows.tolist(), first):
        values = {
            name: None if np.isinf(v) else v for name, v in zip(PUMP_SENSORS, row, strict=True)
        }
        yield from ((second, pair) for pair in encode(asset, second, values))
