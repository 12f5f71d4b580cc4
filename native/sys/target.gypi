{ "targets": [{ "target_name": "sys", "sources": ["addon.cc", "beneath.cc", "calls.cc", "lease-signal.cc", "own-thread.cc"], "defines": ["_FILE_OFFSET_BITS=64"] }] }
