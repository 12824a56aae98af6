"""Other people's files, decoded into arrays with units, times, places and masks."""
