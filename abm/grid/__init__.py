"""Feeders, their readers, LinDistFlow and the AC plant."""
