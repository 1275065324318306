"""The tuned path: a form compiled into one sweep that works on several sites at a time."""
