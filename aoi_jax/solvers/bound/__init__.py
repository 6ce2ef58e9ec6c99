"""Let "M users a slot" hold only on average, at a price. Users then separate into small DPs."""
