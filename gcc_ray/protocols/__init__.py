"""What callers speak to: the HTTP and gRPC protocols, their server, and the pages for browsers."""
