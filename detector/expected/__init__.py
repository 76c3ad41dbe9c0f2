"""Each sensor's expected value, from what the other sensors are doing and have lately done."""
