// The verbs addon. src/net/transport/rdma/verbs.ts describes each call, and its neighbours make the decisions.
#include <optional>
#include <unordered_map>
#include <vector>

#include "link.h"

namespace {

using Arguments = const Napi::CallbackInfo&;

uint32_t Uint32(Napi::Value value) { return value.As<Napi::Number>().Uint32Value(); }
std::string Text(Napi::Value value) { return value.As<Napi::String>().Utf8Value(); }

// Owns every handle of one transport. JavaScript knows them by number, so it can neither leak one nor use one late.
class Fabric : public Napi::ObjectWrap<Fabric> {
 public:
  static Napi::Function Define(Napi::Env env) {
    return DefineClass(env, "Fabric",
                       {
                           InstanceMethod("createLink", &Fabric::CreateLink),
                           InstanceMethod("listen", &Fabric::Listen),
                           InstanceMethod("resolveAddress", &Fabric::ResolveAddress),
                           InstanceMethod("resolveRoute", &Fabric::ResolveRoute),
                           InstanceMethod("describe", &Fabric::Describe),
                           InstanceMethod("nextEvent", &Fabric::NextEvent),
                           InstanceMethod("openAdapter", &Fabric::OpenAdapter),
                           InstanceMethod("register", &Fabric::Register),
                           InstanceMethod("deregister", &Fabric::Deregister),
                           InstanceMethod("createQueuePair", &Fabric::CreateQueuePair),
                           InstanceMethod("connect", &Fabric::WithData<&Link::Connect>),
                           InstanceMethod("reject", &Fabric::WithData<&Link::Reject>),
                           InstanceMethod("accept", &Fabric::WithData<&Link::Accept>),
                           InstanceMethod("establish", &Fabric::OnLink<&Link::Establish>),
                           InstanceMethod("allowReads", &Fabric::OnLink<&Link::AllowReads>),
                           InstanceMethod("halt", &Fabric::OnLink<&Link::Halt>),
                           InstanceMethod("destroyLink", &Fabric::DestroyLink),
                           InstanceMethod("postReceive", &Fabric::PostReceive),
                           InstanceMethod("postSend", &Fabric::PostSend),
                           InstanceMethod("postRead", &Fabric::PostRead),
                           InstanceMethod("postReadInto", &Fabric::PostReadInto),
                           InstanceMethod("rearm", &Fabric::Rearm),
                           InstanceMethod("poll", &Fabric::Poll),
                           InstanceMethod("close", &Fabric::Close),
                       });
  }

  explicit Fabric(Arguments args)
      : ObjectWrap(args), channel_(Check(Env(), rdma_create_event_channel(), "rdma_create_event_channel")) {
    watch_.emplace(args[0].As<Napi::Function>(), channel_->fd);
    napi_add_env_cleanup_hook(Env(), OnThreadEnd, this);
  }

  ~Fabric() override { Release(); }

 private:
  static void OnThreadEnd(void* fabric) { static_cast<Fabric*>(fabric)->Release(); }

  void Release() {
    if (!channel_) return;
    napi_remove_env_cleanup_hook(Env(), OnThreadEnd, this);
    links_.clear();
    adapters_.clear();
    watch_.reset();
    channel_.reset();
  }

  Link& LinkAt(Napi::Value number) {
    auto found = links_.find(Uint32(number));
    if (found == links_.end()) throw ErrnoError(Env(), EBADF, "a link's use");
    return found->second;
  }

  const std::shared_ptr<Adapter>& AdapterAt(Napi::Value number) {
    uint32_t index = Uint32(number);
    if (index >= adapters_.size()) throw ErrnoError(Env(), EBADF, "an adapter's use");
    return adapters_[index];
  }

  uint32_t Adopt(rdma_cm_id* id) {
    do last_link_++;
    while (links_.count(last_link_) > 0);
    links_.try_emplace(last_link_, Env(), id, last_link_);
    watch_->KeepLoopAlive(true);
    return last_link_;
  }

  Napi::Value CreateLink(Arguments) {
    rdma_cm_id* id = nullptr;
    Check(Env(), channel_ ? rdma_create_id(channel_.get(), &id, nullptr, RDMA_PS_TCP) : EBADF, "rdma_create_id");
    return Napi::Number::New(Env(), Adopt(id));
  }

  void DestroyLink(Arguments args) {
    if (links_.erase(Uint32(args[0])) > 0) watch_->KeepLoopAlive(!links_.empty());
  }

  void Listen(Arguments args) { LinkAt(args[0]).Listen(Text(args[1]), Uint32(args[2]), Uint32(args[3])); }
  void ResolveAddress(Arguments args) { LinkAt(args[0]).ResolveAddress(Text(args[1]), Uint32(args[2]), Uint32(args[3])); }
  void ResolveRoute(Arguments args) { LinkAt(args[0]).ResolveRoute(Uint32(args[1])); }

  template <void (Link::*Method)()>
  void OnLink(Arguments args) {
    (LinkAt(args[0]).*Method)();
  }

  template <void (Link::*Method)(Napi::Uint8Array)>
  void WithData(Arguments args) {
    (LinkAt(args[0]).*Method)(args[1].As<Napi::Uint8Array>());
  }

  Napi::Value Describe(Arguments args) {
    const Link& link = LinkAt(args[0]);
    auto facts = Napi::Object::New(Env());
    facts["localHost"] = link.LocalHost();
    facts["localPort"] = link.local_port();
    facts["remoteHost"] = link.RemoteHost();
    facts["remotePort"] = link.remote_port();
    if (link.device()) {
      facts["device"] = ibv_get_device_name(link.device()->device);
      facts["isIwarp"] = link.device()->device->transport_type == IBV_TRANSPORT_IWARP;
    }
    return facts;
  }

  Napi::Value NextEvent(Arguments) {
    rdma_cm_event* taken = nullptr;
    if (!channel_ || rdma_get_cm_event(channel_.get(), &taken) != 0) return Env().Undefined();
    // An id cannot be destroyed while one of its events is held, so none is held when JavaScript runs.
    Owned<rdma_cm_event, rdma_ack_cm_event> event(taken);
    bool is_request = event->event == RDMA_CM_EVENT_CONNECT_REQUEST;
    auto facts = Napi::Object::New(Env());
    if (is_request) facts["request"] = Adopt(event->id);
    facts["link"] = Link::NumberOf(is_request ? event->listen_id : event->id);
    facts["type"] = rdma_event_str(event->event);
    facts["status"] = event->status;
    const rdma_conn_param& peer = event->param.conn;
    const size_t bytes = peer.private_data ? peer.private_data_len : 0;
    facts["data"] = Napi::Buffer<char>::Copy(Env(), bytes ? static_cast<const char*>(peer.private_data) : "", bytes);
    return facts;
  }

  Napi::Value OpenAdapter(Arguments args) {
    ibv_context* device = LinkAt(args[0]).device();
    if (!device) throw ErrnoError(Env(), ENODEV, "openAdapter");
    auto adapter = std::make_shared<Adapter>(device, args[1].As<Napi::Uint8Array>(), args[2].As<Napi::Uint8Array>(),
                                             Uint32(args[3]), Uint32(args[4]), args[5].As<Napi::Function>());
    auto facts = Napi::Object::New(Env());
    facts["number"] = adapters_.size();
    facts["exposedAddress"] = adapter->exposed_memory().address();
    facts["exposedKey"] = adapter->exposed_memory().remote_key();
    adapters_.push_back(std::move(adapter));
    return facts;
  }

  Napi::Value Register(Arguments args) {
    Adapter& adapter = *AdapterAt(args[0]);
    uint32_t number = adapter.Register(args[1].As<Napi::Uint8Array>());
    auto facts = Napi::Object::New(Env());
    facts["region"] = number;
    facts["address"] = adapter.region(number).address();
    facts["key"] = adapter.region(number).remote_key();
    return facts;
  }

  void Deregister(Arguments args) { AdapterAt(args[0])->Deregister(Uint32(args[1])); }

  Napi::Value CreateQueuePair(Arguments args) {
    uint32_t number = LinkAt(args[0]).CreateQueuePair(AdapterAt(args[1]), Uint32(args[2]), Uint32(args[3]));
    return Napi::Number::New(Env(), number);
  }

  void PostReceive(Arguments args) { AdapterAt(args[0])->PostReceive(Uint32(args[1]), Uint32(args[2])); }

  void PostSend(Arguments args) {
    Link& link = LinkAt(args[0]);
    uint32_t offset = Uint32(args[1]);
    link.Post(IBV_WR_SEND, offset, link.adapter().private_memory().Span(offset, Uint32(args[2])));
  }

  void PostRead(Arguments args) { Read(args, LinkAt(args[0]).adapter().private_memory(), Uint32(args[1])); }
  void PostReadInto(Arguments args) { Read(args, LinkAt(args[0]).adapter().region(Uint32(args[5])), Uint32(args[6])); }

  void Read(Arguments args, const Region& into, uint32_t offset) {
    uint64_t address = args[3].As<Napi::Number>().Int64Value();
    LinkAt(args[0]).Post(IBV_WR_RDMA_READ, Uint32(args[1]), into.Span(offset, Uint32(args[2])), address, Uint32(args[4]));
  }

  void Rearm(Arguments args) { AdapterAt(args[0])->Rearm(); }

  Napi::Value Poll(Arguments args) {
    return Napi::Number::New(Env(), AdapterAt(args[0])->Poll(args[1].As<Napi::Uint32Array>()));
  }

  void Close(Arguments) { Release(); }

  Owned<rdma_event_channel, rdma_destroy_event_channel> channel_;
  std::optional<Watch> watch_;
  std::vector<std::shared_ptr<Adapter>> adapters_;
  std::unordered_map<uint32_t, Link> links_;
  uint32_t last_link_ = 0;
};

Napi::Object Initialize(Napi::Env env, Napi::Object exports) {
  // Before Linux 5.9, spawning a child would otherwise part this process from its registered pages.
  ibv_fork_init();
  exports["Fabric"] = Fabric::Define(env);
  return exports;
}

}  // namespace

NODE_API_MODULE(verbs, Initialize)
