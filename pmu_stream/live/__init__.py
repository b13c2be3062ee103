"""C37.118 over sockets: from devices to an area's samples, and estimates back out."""
