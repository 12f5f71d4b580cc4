#pragma once

#include <napi.h>

#include <functional>
#include <vector>

#include "beneath.h"

namespace fedfs {

// Runs `call` on a new thread, and gives a promise of its result, or `undefined` if there is no thread to be had.
// The JavaScript thread does not end before it, and `buffers` are kept until then.
Napi::Value RunOnOwnThread(Napi::Env env, std::function<Result()> call, std::vector<Napi::ObjectReference> buffers);

}  // namespace fedfs
