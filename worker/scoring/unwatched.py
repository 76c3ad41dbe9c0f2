"""Why an asset's messages may arrive, and yet none be scored or learned from."""

REASONS = {
    "bad_values": "all its values are of bad quality, or no numbers",
    "unknown_sensors": "its model knows none of its sensors: were they renamed?",
    "stale_times": "it repeats one time: its source may be dead",
    "old_times": "its times are older than those that have been scored",
    "too_slow": "its rows come more slowly than those that its model was fitted on",
    "no_full_rows": "its runs are too short for a score, or hold only context",
    "no_model": "it has sent enough to learn from, but has no model yet",
    "stopped": "it has stood still for too long to be calibrated. If it runs, set assets[].off",
    "not_read": "the worker is not reading its partition",
}
