{
  "targets": [
    {
      "target_name": "fuse",
      "sources": ["addon.cc", "device.cc", "handover.cc", "notifier.cc"],
      # A notifier's thread may outlive the worker that loaded the addon.
      "ldflags": ["-Wl,-z,nodelete"],
    },
  ],
}
