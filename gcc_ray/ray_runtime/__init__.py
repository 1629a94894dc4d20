"""Ray itself: starting or joining it, its nodes and their resources. `startup` imports Ray only once it is private."""
