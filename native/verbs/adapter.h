#pragma once

#include <infiniband/verbs.h>

#include <algorithm>
#include <unordered_map>

#include "owned.h"
#include "watch.h"

// Keeps `memory` registered with a device until destroyed.
class Region {
 public:
  Region(ibv_pd* domain, Napi::Uint8Array memory, unsigned access)
      : memory_(Napi::Persistent(memory)),
        mr_(Check(memory.Env(), ibv_reg_mr(domain, memory.Data(), memory.ByteLength(), access), "ibv_reg_mr")) {}
  ~Region() {
    // Carrying on would free memory that the adapter can still reach. EIO means that the device is gone.
    int result = ibv_dereg_mr(mr_);
    if (result != 0 && result != EIO) Napi::Error::Fatal("Region", "ibv_dereg_mr failed");
  }
  Region(const Region&) = delete;
  Region& operator=(const Region&) = delete;

  uint64_t address() const { return reinterpret_cast<uintptr_t>(mr_->addr); }
  uint32_t remote_key() const { return mr_->rkey; }
  // The device refuses a span that is out of bounds.
  ibv_sge Span(uint32_t offset, uint32_t bytes) const { return {address() + offset, bytes, mr_->lkey}; }

 private:
  Napi::Reference<Napi::Uint8Array> memory_;  // Holds off the garbage collector.
  ibv_mr* mr_;
};

// What the queue pairs on one device share. A work request's id is its offset in the private memory.
class Adapter {
 public:
  Adapter(ibv_context* device, Napi::Uint8Array private_memory, Napi::Uint8Array exposed_memory, uint32_t receives,
          int completions, Napi::Function on_completions)
      : env_(on_completions.Env()),
        domain_(Check(env_, ibv_alloc_pd(device), "ibv_alloc_pd")),
        private_(domain_.get(), private_memory, IBV_ACCESS_LOCAL_WRITE),
        exposed_(domain_.get(), exposed_memory, IBV_ACCESS_LOCAL_WRITE | IBV_ACCESS_REMOTE_READ),
        channel_(Check(env_, ibv_create_comp_channel(device), "ibv_create_comp_channel")),
        completions_(Check(env_, ibv_create_cq(device, completions, nullptr, channel_.get(), 0), "ibv_create_cq")),
        receives_(CreateReceiveQueue(receives)),
        watch_(on_completions, channel_->fd) {
    ibv_device_attr attributes{};
    Check(env_, ibv_query_device(device, &attributes), "ibv_query_device");
    max_reads_ = std::min(attributes.max_qp_rd_atom, attributes.max_qp_init_rd_atom);
    Rearm();
  }

  const Region& private_memory() const { return private_; }
  const Region& exposed_memory() const { return exposed_; }
  // How many READs a queue pair can have under way, in either direction.
  int max_reads() const { return max_reads_; }

  // Lets peers read `memory`, and READs fill it, until `Deregister`. Returns the region's number.
  uint32_t Register(Napi::Uint8Array memory) {
    do last_region_++;
    while (regions_.count(last_region_) > 0);
    regions_.try_emplace(last_region_, domain_.get(), memory, IBV_ACCESS_LOCAL_WRITE | IBV_ACCESS_REMOTE_READ);
    return last_region_;
  }

  void Deregister(uint32_t number) { regions_.erase(number); }

  const Region& region(uint32_t number) const {
    auto found = regions_.find(number);
    if (found == regions_.end()) throw ErrnoError(env_, EBADF, "a region's use");
    return found->second;
  }

  ibv_qp* CreateQueuePair(uint32_t depth) {
    ibv_qp_init_attr attributes{};
    attributes.send_cq = attributes.recv_cq = completions_.get();
    attributes.srq = receives_.get();
    attributes.cap.max_send_wr = depth;
    attributes.cap.max_send_sge = 1;
    attributes.qp_type = IBV_QPT_RC;
    attributes.sq_sig_all = 1;
    return Check(env_, ibv_create_qp(domain_.get(), &attributes), "ibv_create_qp");
  }

  void PostReceive(uint32_t offset, uint32_t bytes) {
    ibv_sge span = private_.Span(offset, bytes);
    ibv_recv_wr request{offset, nullptr, &span, 1};
    ibv_recv_wr* refused = nullptr;
    Check(env_, ibv_post_srq_recv(receives_.get(), &request, &refused), "ibv_post_srq_recv");
  }

  // Takes the channel's notice, and asks for another at the next completion.
  void Rearm() {
    ibv_cq* queue = nullptr;
    void* context = nullptr;
    if (ibv_get_cq_event(channel_.get(), &queue, &context) == 0) ibv_ack_cq_events(queue, 1);
    Check(env_, ibv_req_notify_cq(completions_.get(), 0), "ibv_req_notify_cq");
  }

  // Writes four numbers for each completion: id, queue pair, status and bytes received. Returns how many there were.
  int Poll(Napi::Uint32Array into) {
    constexpr size_t kFields = 4, kMost = 64;
    ibv_wc batch[kMost];
    int count = ibv_poll_cq(completions_.get(), std::min(kMost, into.ElementLength() / kFields), batch);
    if (count < 0) throw ErrnoError(env_, EIO, "ibv_poll_cq");
    uint32_t* field = into.Data();
    for (int index = 0; index < count; index++) {
      const ibv_wc& completion = batch[index];
      *field++ = completion.wr_id;
      *field++ = completion.qp_num;
      *field++ = completion.status;
      *field++ = completion.status == IBV_WC_SUCCESS ? completion.byte_len : 0;
    }
    return count;
  }

 private:
  ibv_srq* CreateReceiveQueue(uint32_t depth) {
    ibv_srq_init_attr attributes{};
    attributes.attr.max_wr = depth;
    attributes.attr.max_sge = 1;
    return Check(env_, ibv_create_srq(domain_.get(), &attributes), "ibv_create_srq");
  }

  Napi::Env env_;
  Owned<ibv_pd, ibv_dealloc_pd> domain_;
  Region private_;
  Region exposed_;
  std::unordered_map<uint32_t, Region> regions_;
  uint32_t last_region_ = 0;
  Owned<ibv_comp_channel, ibv_destroy_comp_channel> channel_;
  Owned<ibv_cq, ibv_destroy_cq> completions_;
  Owned<ibv_srq, ibv_destroy_srq> receives_;
  Watch watch_;
  int max_reads_ = 0;
};
