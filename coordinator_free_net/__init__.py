"""Versioned messages, and the ZeroMQ mesh that carries them between adjacent areas."""
