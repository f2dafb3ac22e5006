#include "proxy-server/link/name_replay.h"

#include <list>

#include "common/base/fault_point.h"

namespace tailorfs {
namespace {

// Makes a delayed change, unless another writer has come first. Its outcome is durable after the next sync.
Task<Status> apply_name_change(Export* files, Caller caller, const link::NameChange* change) {
  using Kind = link::NameChange::Kind;
  const ExportParts& parts = files->parts();
  Reply reply;
  if (change->kind == Kind::create && parts.origin.knows(change->file)) {
    // An earlier sending has made it, and may still be giving it its attributes.
    if (const auto sending = co_await parts.intents.lock(caller); !sending) co_return Fence::kStopped;
  } else if (change->kind == Kind::create) {
    CreateArgs create{.directory = change->to.directory,
                      .name = change->to.name,
                      .type = change->type,
                      .attributes = change->attributes,
                      .target = change->target};
    if (change->prior && create.attributes.mode) {
      create.masked_bits = change->prior->mode;
      *create.attributes.mode &= ~create.masked_bits;
    }
    reply = co_await files->names().serve(caller, create, change);
  } else if (change->kind == Kind::rename) {
    const RenameArgs rename{change->from.directory, change->from.name, change->to.directory, change->to.name};
    reply = co_await files->names().serve(caller, rename, change);
  } else if (change->kind == Kind::link) {
    const LinkArgs link{change->file, change->to.directory, change->to.name};
    reply = co_await files->names().serve(caller, link, change);
  } else if (change->kind == Kind::remove) {
    const RemoveArgs remove{change->from.directory, change->from.name, change->type == FileType::directory};
    reply = co_await files->names().serve(caller, remove, change);
  } else if (change->kind == Kind::setattr) {
    const SetattrArgs setattr{change->file, change->attributes};
    reply = co_await files->attributes().serve(caller, setattr, change);
  }
  if (reply.status == Status::no_entry && change->kind == Kind::remove && change->victim)
    co_await parts.inspector.suspect_rename(caller, change->file, change->victim->state);
  // Nothing is lost if what was to go, or to be altered, has gone already. A handle that we do not know proves nothing.
  const Handle& asked_about = change->kind == Kind::remove ? change->from.directory : change->file;
  const bool is_gone =
      reply.status == Status::no_entry || (reply.status == Status::stale && parts.origin.knows(asked_about));
  co_return is_gone && (change->kind == Kind::remove || change->kind == Kind::setattr) ? Status::ok : reply.status;
}

class NameReplay {
 public:
  NameReplay(Export& files, Consistency& model, const Caller& sender, link::NamesArgs args)
      : files_(files), model_(model), client_(sender.client), fence_(sender.fence), args_(std::move(args)) {
    reply_.outcomes.resize(args_.changes.size(), Status::jukebox);
  }

  Task<link::NamesReply> run() {
    co_await make_changes();
    fault_point("names-applied");
    // A change that was held back has not been tried, so its stuck files are not known yet.
    for (size_t i = 0; i < args_.changes.size(); ++i) {
      if (reply_.outcomes[i] == Status::jukebox) co_await meets_stuck_file(&args_.changes[i]);
    }
    reply_.side_effects.resize(args_.stamps.size());
    for (size_t i = 0; i < args_.stamps.size(); ++i) work_.spawn(stamp(i));
    co_await work_.join();
    // The client is about to forget the changes, so their outcomes and handles must outlast us.
    if (const Result<void> synced = co_await files_.parts().store.sync(); !synced) reply_.status = Status::server_fault;
    co_return std::move(reply_);
  }

 private:
  struct Waiting {
    size_t index;
    link::Footprint::Keys keys;
    bool tried = false;
  };

  // In waves. A change that was put off stays in the list, and so holds back those that depend on it.
  Task<void> make_changes() {
    std::list<Waiting> waiting;
    for (const link::NameChange& change : args_.changes)
      waiting.push_back({waiting.size(), link::Footprint::Keys(change)});
    for (bool progress = true; progress;) {
      progress = false;
      link::Footprint earlier;
      for (Waiting& next : waiting) {
        if (!next.tried && !earlier.meets(next.keys)) {
          next.tried = progress = true;
          work_.spawn(make(next.index));
        }
        earlier.add(next.keys);
      }
      co_await work_.join();
      std::erase_if(waiting, [this](const Waiting& each) { return reply_.outcomes[each.index] != Status::jukebox; });
    }
  }

  Task<void> make(size_t index) {
    const link::NameChange& change = args_.changes[index];
    const Caller caller{.credential = change.credential, .request = change.request, .client = client_, .fence = fence_};
    const bool is_stuck = co_await meets_stuck_file(&change);
    if (is_stuck || Fence::stops(caller)) co_return;
    std::vector<std::shared_ptr<void>> reservations;
    bool is_free = true;
    for (const Handle& file : change.files()) {
      is_free = model_.make_way(file, client_) && is_free;
      reservations.push_back(model_.reserve(file));
    }
    if (!is_free) co_return;
    if (change.kind == link::NameChange::Kind::create) model_.adopt(change.file, client_);
    const Status status = co_await apply_name_change(&files_, caller, &change);
    if (status == Status::server_fault) co_return;
    reply_.outcomes[index] = status;
    if (status == Status::ok || status == Status::jukebox) co_return;
    for (const Handle& file : change.files()) mispredicted_.insert(file);
  }

  // Such a change is put off, so that the others do not wait with it. Its stuck files get no stamp.
  Task<bool> meets_stuck_file(const link::NameChange* change) {
    if (change->kind == link::NameChange::Kind::touch) co_return false;
    const std::vector<Handle> files{change->file, change->victim ? change->victim->file : change->file};
    for (const Handle& file : files) {
      if (stuck_.contains(file)) continue;
      if (const bool is_free = co_await files_.parts().inspector.locks().comes_free(file); !is_free)
        stuck_.insert(file);
    }
    co_return std::ranges::any_of(files, [this](const Handle& file) { return stuck_.contains(file); });
  }

  // The client's times stand only for the state that the client shows.
  Task<void> stamp(size_t index) {
    const link::NamesArgs::Stamp& times = args_.stamps[index];
    const Caller caller{.credential = times.credential, .client = client_, .fence = fence_};
    reply_.side_effects[index].file = times.file;
    if (stuck_.contains(times.file)) co_return;
    Inspector::AttrResult sight;
    if (model_.is_writer(times.file, client_) && !mispredicted_.contains(times.file)) {
      sight = co_await files_.attributes().stamp(caller, times);
    } else {
      sight = co_await files_.parts().inspector.lock_and_look(caller, times.file);
    }
    reply_.side_effects[index].attributes = sight.attributes;
  }

  Export& files_;
  Consistency& model_;
  ClientId client_;
  Fence* fence_;
  link::NamesArgs args_;
  link::NamesReply reply_;
  std::unordered_set<Handle> mispredicted_;
  std::unordered_set<Handle> stuck_;
  Subtasks work_;
};

}  // namespace

Task<link::NamesReply> replay_names(Export* files, Consistency* model, Caller caller, link::NamesArgs args) {
  NameReplay replay(*files, *model, caller, std::move(args));
  co_return co_await replay.run();
}

}  // namespace tailorfs
