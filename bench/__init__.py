"""Speed and memory against peers. Run ``make bench``; docs/speed.md gives the method."""
