"""Why an asset is in alarm, in its sensors' own units."""
