"""Threads, tasks, compilation and messages: what everything else runs on."""
