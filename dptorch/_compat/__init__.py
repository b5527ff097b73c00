"""All that exists only for earlier releases: old names, and the old readers, rules and noise streams."""
