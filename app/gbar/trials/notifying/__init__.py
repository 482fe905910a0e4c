"""Telling people what has happened in a trial, and what is waiting for them."""
