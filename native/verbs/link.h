#pragma once

#include <netdb.h>
#include <rdma/rdma_cma.h>

#include "adapter.h"

// A connection manager id: a listener, or one end of a connection with its queue pair.
//
// The queue pair is moved through its states here, and takes no packet before `Accept` or `Establish`. If librdmacm did
// that, it would let the peer read before its private data had been checked.
class Link {
 public:
  Link(Napi::Env env, rdma_cm_id* id, uint32_t number) : env_(env), id_(id) {
    id->context = reinterpret_cast<void*>(uintptr_t{number});
  }

  static uint32_t NumberOf(const rdma_cm_id* id) { return reinterpret_cast<uintptr_t>(id->context); }

  // Null while the id has only a wildcard address.
  ibv_context* device() const { return id_->verbs; }
  uint16_t local_port() const { return ntohs(rdma_get_src_port(id_.get())); }
  uint16_t remote_port() const { return ntohs(rdma_get_dst_port(id_.get())); }

  std::string LocalHost() const { return HostOf(rdma_get_local_addr(id_.get())); }
  std::string RemoteHost() const { return HostOf(rdma_get_peer_addr(id_.get())); }

  void Listen(const std::string& ip, uint16_t port, int backlog) {
    Check(env_, rdma_bind_addr(id_.get(), Parse(ip, port)->ai_addr), "rdma_bind_addr");
    Check(env_, rdma_listen(id_.get(), backlog), "rdma_listen");
  }

  void ResolveAddress(const std::string& ip, uint16_t port, int timeout_ms) {
    Check(env_, rdma_resolve_addr(id_.get(), nullptr, Parse(ip, port)->ai_addr, timeout_ms), "rdma_resolve_addr");
  }

  void ResolveRoute(int timeout_ms) { Check(env_, rdma_resolve_route(id_.get(), timeout_ms), "rdma_resolve_route"); }

  uint32_t CreateQueuePair(std::shared_ptr<Adapter> adapter, uint32_t depth, int max_reads) {
    qp_.reset(adapter->CreateQueuePair(depth));
    adapter_ = std::move(adapter);
    reads_out_ = reads_in_ = std::min(max_reads, adapter_->max_reads());
    Advance(IBV_QPS_INIT);
    return qp_->qp_num;
  }

  void Connect(Napi::Uint8Array data) {
    rdma_conn_param parameters = Parameters(data);
    Check(env_, rdma_connect(id_.get(), &parameters), "rdma_connect");
  }

  void Reject(Napi::Uint8Array data) {
    Check(env_, rdma_reject(id_.get(), data.Data(), data.ByteLength()), "rdma_reject");
  }

  void Accept(Napi::Uint8Array data) {
    MakeReady();
    rdma_conn_param parameters = Parameters(data);
    Check(env_, rdma_accept(id_.get(), &parameters), "rdma_accept");
  }

  // The connecting side's answer to the peer's acceptance.
  void Establish() {
    MakeReady();
    Check(env_, rdma_establish(id_.get()), "rdma_establish");
  }

  void AllowReads() {
    ibv_qp_attr attributes{};
    attributes.qp_access_flags = IBV_ACCESS_REMOTE_READ;
    Check(env_, ibv_modify_qp(qp(), &attributes, IBV_QP_ACCESS_FLAGS), "ibv_modify_qp");
  }

  // Stops all traffic. It can fail only if the device has, which stops the traffic too.
  void Halt() {
    ibv_qp_attr attributes{};
    attributes.qp_state = IBV_QPS_ERR;
    ibv_modify_qp(qp(), &attributes, IBV_QP_STATE);
  }

  const Adapter& adapter() const {
    if (!adapter_) throw ErrnoError(env_, ENOTCONN, "a queue pair's use");
    return *adapter_;
  }

  void Post(ibv_wr_opcode opcode, uint32_t id, ibv_sge span, uint64_t remote_address = 0, uint32_t key = 0) {
    ibv_send_wr request{};
    request.wr_id = id;
    request.sg_list = &span;
    request.num_sge = 1;
    request.opcode = opcode;
    request.wr.rdma = {remote_address, key};
    ibv_send_wr* refused = nullptr;
    Check(env_, ibv_post_send(qp(), &request, &refused), "ibv_post_send");
  }

 private:
  // The most that the protocol can ask for. For a receiver that is not ready, it means "without end".
  static constexpr uint8_t kRetries = 7;
  // A code for 0.64 ms, after which a sender tries a full receive queue again. The default stands for 655 ms.
  static constexpr uint8_t kNotReadyTimer = 12;

  static std::string HostOf(const sockaddr* address) {
    char text[INET6_ADDRSTRLEN] = "";
    uv_ip_name(address, text, sizeof text);
    return text;
  }

  ibv_qp* qp() const {
    if (!qp_) throw ErrnoError(env_, ENOTCONN, "a queue pair's use");
    return qp_.get();
  }

  Owned<addrinfo, freeaddrinfo> Parse(const std::string& ip, uint16_t port) const {
    addrinfo hints{};
    hints.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV;
    addrinfo* found = nullptr;
    Check(env_, getaddrinfo(ip.c_str(), std::to_string(port).c_str(), &hints, &found) ? EINVAL : 0, "getaddrinfo");
    return Owned<addrinfo, freeaddrinfo>(found);
  }

  rdma_conn_param Parameters(Napi::Uint8Array data) const {
    rdma_conn_param parameters{};
    parameters.private_data = data.Data();
    parameters.private_data_len = data.ByteLength();
    parameters.responder_resources = reads_in_;
    parameters.initiator_depth = reads_out_;
    parameters.retry_count = parameters.rnr_retry_count = kRetries;
    parameters.srq = 1;
    parameters.qp_num = qp()->qp_num;
    return parameters;
  }

  void MakeReady() {
    for (auto state : {IBV_QPS_INIT, IBV_QPS_RTR, IBV_QPS_RTS}) Advance(state);
  }

  // Applies what the connection manager has agreed with the peer, but for any remote access.
  void Advance(ibv_qp_state state) {
    ibv_qp_attr attributes{};
    attributes.qp_state = state;
    int mask = 0;
    Check(env_, rdma_init_qp_attr(id_.get(), &attributes, &mask), "rdma_init_qp_attr");
    attributes.qp_access_flags = 0;
    attributes.min_rnr_timer = kNotReadyTimer;
    if (mask & IBV_QP_MAX_DEST_RD_ATOMIC) {
      attributes.max_dest_rd_atomic = reads_in_ = std::min(reads_in_, attributes.max_dest_rd_atomic);
    }
    if (mask & IBV_QP_MAX_QP_RD_ATOMIC) {
      attributes.max_rd_atomic = reads_out_ = std::min(reads_out_, attributes.max_rd_atomic);
    }
    Check(env_, ibv_modify_qp(qp(), &attributes, mask), "ibv_modify_qp");
  }

  Napi::Env env_;
  std::shared_ptr<Adapter> adapter_;
  // Its end rejects a request, or disconnects the peer.
  Owned<rdma_cm_id, rdma_destroy_id> id_;
  Owned<ibv_qp, ibv_destroy_qp> qp_;
  uint8_t reads_in_ = 0;
  uint8_t reads_out_ = 0;
};
