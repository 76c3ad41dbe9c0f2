"""One module for each way that a feed writes its readings."""
