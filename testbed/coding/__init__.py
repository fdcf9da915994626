"""The 5G NR LDPC code, and what makes a link of it: blocks, rates that adapt, and repeats."""
