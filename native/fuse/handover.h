#pragma once

#include <napi.h>

// Adds the calls with which one process passes a mount's connection to another.
void ExportHandover(Napi::Env env, Napi::Object exports);
