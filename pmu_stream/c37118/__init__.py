"""IEEE C37.118-2005 and C37.118.2-2011: bytes in, typed frames out, and back. No sockets, no clocks."""
