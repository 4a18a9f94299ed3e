use super::*;

/// Checks what `child` says of itself. Returns its height and the number of its leaves.
fn check(child: &Child) -> (usize, usize) {
    assert_eq!(child.head, head(child.first()));
    let Node::Inner(children) = &child.node else {
        assert_eq!(leaf::items(child.items()).count(), child.len);
        assert!(child.bytes <= LEAF_BYTES_MAX || child.len == 1);
        return (0, 1);
    };
    assert!(children.len() <= CHILDREN_MAX && children.iter().all(|child| child.len > 0));
    assert_eq!(total_len(children), child.len);
    assert_eq!(children.iter().map(|child| child.bytes).sum::<usize>(), child.bytes);
    let below = Vec::from_iter(children.iter().map(check));
    assert!(below.iter().all(|(height, _)| *height == below[0].0));
    (below[0].0 + 1, below.iter().map(|(_, leaves)| leaves).sum())
}

fn draw(rng: &mut fastrand::Rng) -> Vec<u8> {
    let len_max = [3, 12, 12, 40, 200, 2000][rng.usize(..6)];
    // Heads often tie.
    (0..rng.usize(..len_max)).map(|at| if at < 7 { rng.u8(..2) } else { rng.u8(..) }).collect()
}

#[test]
fn it_behaves_as_a_sorted_vector_and_leaves_its_clones_alone() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut rope, mut model, mut frozen) = (Rope::default(), Vec::<Vec<u8>>::new(), Vec::new());
    let mut height_max = 0;
    for step in 0..60_000 {
        let mut item = draw(&mut rng);
        let rank = model.partition_point(|other| *other < item);
        assert_eq!(rope.find(&item), (rank, model.get(rank).map(Vec::as_slice)));
        let is_shrinking = step / 15_000 % 2 == 1;
        match rng.u16(..1000) {
            0 if is_shrinking => {
                let ranks = rank..rng.usize(rank..=model.len());
                rope.remove(ranks.clone());
                model.drain(ranks);
            }
            odds if rank < model.len() && odds < if is_shrinking { 600 } else { 100 } => {
                rope.remove(rank..rank + 1);
                model.remove(rank);
            }
            900.. if rank < model.len() => {
                rope.put(rope.seek(&item).0, true, &item);
                model[rank] = std::mem::take(&mut item);
            }
            _ => {
                let spot = if step % 2 == 0 { rope.seek(&item).0 } else { rope.spot_at(rank) };
                rope.put(spot, false, &item);
                model.insert(rank, item);
            }
        }
        let ranks = rank.saturating_sub(rng.usize(..30))..model.len().min(rank + 9);
        assert!(rope.range(ranks.clone()).eq(&model[ranks.clone()]));
        assert!(rope.range(ranks.clone()).rev().eq(model[ranks].iter().rev()));
        if step % 2000 == 0 {
            height_max = height_max.max(check(&rope.root).0);
            frozen.push((rope.clone(), model.clone()));
        }
    }
    assert!(height_max >= 3, "{height_max}");
    assert!(frozen.iter().all(|(rope, model)| rope.iter().eq(model)));
}

#[test]
fn leaves_stay_dense_in_any_order_of_writing() {
    let places: [fn(usize) -> usize; 4] = [|_| 0, |len| len, |len| len / 2, |len| len.min(76)];
    for (place, fill_percent) in places.into_iter().zip([95, 95, 45, 45]) {
        let mut rope = Rope::default();
        (0..50_000).for_each(|len| rope.insert(place(len), b"nine byte"));
        let fill = |rope: &Rope| 100 * rope.bytes() / check(&rope.root).1 / LEAF_BYTES_MAX;
        assert!(fill(&rope) >= fill_percent, "{}", fill(&rope));
        (0..2500).for_each(|rank| rope.remove(rank..rank + 19));
        assert!(fill(&rope) >= 25, "{}", fill(&rope));
    }
}

#[test]
fn leaves_move_out_of_sparse_pages() {
    let mut ropes = vec![Rope::default(); 20];
    (0..4000).for_each(|it| ropes[it % 20].push(&[it as u8; 500]));
    let (mut rope, mut pages) = (ropes.remove(0), Pages::default());
    let addresses = |rope: &Rope| Vec::from_iter(rope.iter().map(<[u8]>::as_ptr));
    let (before, contents) = (addresses(&rope), Vec::from_iter(rope.iter().map(<[u8]>::to_vec)));
    rope.visit_blocks(&mut pages);
    pages.is_moving = true;
    rope.visit_blocks(&mut pages);
    assert!(addresses(&rope).iter().zip(&before).filter(|(new, old)| new != old).count() > 100);
    assert!(rope.iter().eq(&contents));
}
