"""`csi: tracked`: short bursts that measure the channel as they go. Arrays in, arrays out."""
