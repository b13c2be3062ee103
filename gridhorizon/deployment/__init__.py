"""Keys, bundles and the files that run a system under Compose, Kubernetes or systemd."""
