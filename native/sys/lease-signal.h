// The signal with which the kernel asks for a lease back. Node hears signals only on its main thread.
#pragma once

#include <napi.h>
#include <signal.h>

namespace fedfs {

// Not SIGIO, which would end a process that is not listening.
constexpr int kLeaseSignal = SIGURG;

// onLeaseSignal(listener): calls it after each such signal for as long as this thread runs, without keeping it running.
void OnLeaseSignal(const Napi::CallbackInfo& info);

}  // namespace fedfs
