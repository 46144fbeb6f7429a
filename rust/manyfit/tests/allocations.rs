//! A local solve allocates its workspace, and then nothing however long it iterates.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use manyfit::{Curves, Error, Options, Problem, Starts, Status};

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: the system's allocator does the work. The default `realloc` goes through `alloc`.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Solves as a batch of one, whose result has no message and so is of one size wherever it ends.
fn allocations(problem: &mut Problem<'_>, iterations: usize) -> Result<usize, Error> {
    let mut curves = Curves::new(&[0.0; 2]);
    curves.guess = Some(&[1.0, 0.0]);
    let mut options = Options::default();
    options.starts = Starts::Count(1);
    options.threads = Some(1);
    options.major_iteration_limit = Some(iterations);
    let before = ALLOCATIONS.get();
    let fits = problem.fit_many(&curves, &options)?;
    let count = ALLOCATIONS.get() - before;
    assert_eq!(fits.status, [Status::IterationLimit], "{problem:?}");
    Ok(count)
}

#[test]
fn allocations_do_not_grow_with_iterations() -> Result<(), Error> {
    // A narrow valley that winds many times and is linear in nothing, so that no step can be long.
    let valley = |p: &[f64], out: &mut [f64]| {
        out.copy_from_slice(&[1e3 * (p[1].sinh() - (20.0 * p[0]).sin()), p[0] - 100.0]);
    };
    let models = || {
        Ok::<_, Error>([
            Problem::residuals(&["u", "v"], &["1e3*(sinh(v) - sin(20*u))", "u - 100"])?,
            Problem::formula(
                "where(i, u - 100, 1e3*(sinh(v) - sin(20*u)))",
                &[("i", &[0.0, 1.0])],
            )?,
            Problem::from_fn(&["u", "v"], 2, valley)?,
        ])
    };
    let mut problems = Vec::from(models()?);
    for model in models()? {
        problems.push(model.constraint("u + v >= -5")?.constraint("u*u + v*v <= 1e5")?);
    }
    let on_the_valley = Problem::residuals(&["u", "v"], &["u - 1e4", "0"])?;
    problems.push(on_the_valley.constraint("sinh(v) == sin(20*u)")?);

    for mut problem in problems {
        // The first solve also sets up what the process keeps.
        allocations(&mut problem, 2)?;
        let few = allocations(&mut problem, 2)?;
        assert!(few > 0);
        assert_eq!(allocations(&mut problem, 60)?, few, "{problem:?}");
    }
    Ok(())
}
