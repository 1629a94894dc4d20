"""The Ray actors, and starting or joining Ray. `runtime` imports Ray only once it has been made private."""
