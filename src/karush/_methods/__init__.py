"""The methods: each a pure `init` and `step`, as `_core.method` describes."""
