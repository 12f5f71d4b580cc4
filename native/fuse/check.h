#pragma once

#include <napi.h>
#include <uv.h>

#include <cerrno>

// Turns a failed system call into an error with Node's `code`.
inline int Check(Napi::Env env, int result) {
  if (result >= 0) return result;
  const int code = errno;
  auto error = Napi::Error::New(env, uv_strerror(-code));
  error.Set("code", uv_err_name(-code));
  throw error;
}
